"""The configs that come with iofpl-jax. README.md lists them."""

__path__.append(f"{__path__[0]}/shipped")  # Programs that import `configs.small` keep working.
