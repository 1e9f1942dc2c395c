"""What the steps of a make or ninja build did, against what the build tool knows of them."""
