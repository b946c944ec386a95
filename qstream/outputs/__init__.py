"""Where stored rows go on to: `--publish` and the caller's branch."""
