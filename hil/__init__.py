"""Front ends: the software channel and real radios."""
