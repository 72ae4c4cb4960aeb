"""The nightly steps and the `ope` command. Nothing here is public Python API: use the command."""
