"""The default method of `dcur.cur` and `dcur.cx`. Begin with `auto`."""
