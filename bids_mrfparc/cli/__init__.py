"""Arguments in, one frozen Settings out; exit codes; progress."""
