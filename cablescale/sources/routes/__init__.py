"""Where the fibre lies, from the files that surveys come in."""
