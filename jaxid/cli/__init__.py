"""The config schema and the `jaxid` command."""
