"""How numerical code is compiled, vectorised, threaded and seeded."""
