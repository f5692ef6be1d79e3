"""Looking for proofs and witnesses. Nothing here is trusted: it proposes, and `check` decides."""
