"""The `mjls` command: one module for each subcommand."""
