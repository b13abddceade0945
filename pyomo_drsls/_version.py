# The minor number rises with the first change after a release, so no two releases share a version.
__version__ = "0.2.0"
