"""Standard errors beyond the plain sandwich: for leverage, many instruments, estimated weights."""
