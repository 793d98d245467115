"""The `edlmpc` command, with one module for each subcommand."""
