"""Whatever users bring, as a `Source`: `inputs` opens it, and a subpackage reads each family."""
