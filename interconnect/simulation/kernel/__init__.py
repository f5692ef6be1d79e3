"""The kernel: the compiled code that evaluates and steps a diagram. Read `plan` first.

A run imports only `plan`, `packing`, `stage_table`, `large_formats` and `loading`. The other files
are its source, which needs Numba and is read only to compile a routine.
"""
