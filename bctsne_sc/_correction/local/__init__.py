"""The local correction, this package's extension of the paper. docs/local.md has the method."""
