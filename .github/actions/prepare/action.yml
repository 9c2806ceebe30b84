name: Prepare the container
description: Adds what the scripts in .ci expect to Rust's Debian image. They install the rest themselves.
runs:
  using: composite
  steps:
    - shell: bash
      run: |
        git config --global --add safe.directory "$GITHUB_WORKSPACE"
        apt-get update -qq
        apt-get install -qq --no-install-recommends python3-venv
        rustup component add clippy rustfmt
        rustup target add aarch64-unknown-linux-gnu
    - uses: actions/setup-node@v4
      with:
        node-version: 20
    - uses: mamba-org/setup-micromamba@v2
      with:
        init-shell: none
