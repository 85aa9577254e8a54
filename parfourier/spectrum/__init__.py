"""A whitened spectrum that any rank can read, which is all that `inspect`, `limit` and `correlate` need."""
