"""Remote stores, on servers that speak one of Bazel's cache protocols."""
