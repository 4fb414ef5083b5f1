"""The gnss-tomo command, one module a subcommand."""
