"""The `sunfield` command. `app` defines it, and the other modules do its subcommands' work."""
