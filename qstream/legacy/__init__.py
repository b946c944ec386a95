"""Code that exists only for run folders of formats 1 and 2."""
