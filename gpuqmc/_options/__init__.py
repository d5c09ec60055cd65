"""Every option, defined once for Python, job files and the command line."""
