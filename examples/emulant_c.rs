//! The C interface as a shared library. As an example, it is linked from the crate as that was already compiled.

extern crate emulant;
