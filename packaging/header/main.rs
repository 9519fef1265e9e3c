//! Prints the C header, from the root of the checkout. `make format` saves it, and `make lint` compares it.

use cbindgen::{Builder, Config, Language, Style};

fn main() -> Result<(), cbindgen::Error> {
    let config = Config {
        language: Language::C,
        style: Style::Type,
        cpp_compat: true,
        usize_is_size_t: true,
        no_includes: true,
        sys_includes: vec!["stddef.h".into()],
        include_guard: Some("EMULANT_H".into()),
        header: Some("/* Generated from src/c_interface.rs. docs/embedding.md says how to use it. */".into()),
        ..Config::default()
    };
    Builder::new().with_config(config).with_src("src/c_interface.rs").generate()?.write(std::io::stdout());
    Ok(())
}
