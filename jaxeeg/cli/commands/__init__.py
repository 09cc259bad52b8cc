"""The commands that need their own function. `jaxeeg.cli.table` registers them."""
