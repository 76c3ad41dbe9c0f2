"""The `plantwatch` command, one file a subcommand."""
