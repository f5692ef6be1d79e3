"""Telling a file's format by its content, so that one which we do not read is named."""

import io
import re
import zipfile

from .normal_form import GameFileError

_READ = (
    "give a Gambit .nfg or GameTracer .gam file, a CSV table, an .xlsx workbook or an .npy array"
)
_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password",
    rb"\x1f\x8b": "a gzip archive (.gz, or R's .rds)",
    rb"BZh\d1AY": "a bzip2 archive",
    rb"\xfd7zXZ": "an xz archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"PAR1\x15": "a Parquet file",
    rb"ARROW1\0": "an Arrow or Feather file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file (.mat)",
    rb"\x89HDF|CDF[\x01\x02]": "an HDF5 or netCDF file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"SQLite format 3": "an SQLite database",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image, not a text file",
}
_ARCHIVES = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "content.xml": "an OpenDocument file (.ods)",
    "word/document.xml": "a Word document",
    "Index/Document.iwa": "a Numbers document",
}
_TEXTS = {
    r'\{\s*"[^"\n]*"\s*:|\[\s*[\[{]': "JSON",
    r"(?i:<!doctype html|<html|<table)": "an HTML page",
    r"<\?xml": "XML (such as Gambit's .gbt)",
    r"#B?AGG\b": "an action-graph game (.agg)",
    r"\\(begin\{|documentclass)": "LaTeX",
    r"\{\\rtf": "rich text (.rtf)",
}


def _refusal(name: str) -> GameFileError:
    return GameFileError(f"this is {name}, which is not read; {_READ}")


def refuse_other_binaries(start: bytes) -> None:
    """Refuse a file whose first bytes are those of another format."""
    for signature, name in _SIGNATURES.items():
        if re.match(signature, start):
            raise _refusal(name)


def refuse_other_archives(data: bytes) -> None:
    """Refuse a zip archive unless it is an ``.xlsx`` workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            parts = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise GameFileError("this workbook or zip archive is damaged; save it again") from None
    if "xl/workbook.xml" in parts:
        return
    if parts and all(part.endswith(".npy") for part in parts):
        raise _refusal("a NumPy archive (.npz)")
    raise _refusal(next((_ARCHIVES[part] for part in parts if part in _ARCHIVES), "a zip archive"))


def refuse_other_texts(text: str) -> None:
    """Refuse a text that starts as another format does."""
    for start, name in _TEXTS.items():
        if re.match(rf"\s*({start})", text):
            raise _refusal(name)
    if "\0" in text:
        raise GameFileError(f"this is not a text file; {_READ}")
