"""How numerical code is compiled, vectorised and threaded."""
