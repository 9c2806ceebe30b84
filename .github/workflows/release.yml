name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  ci:
    uses: ./.github/workflows/ci.yml

  build:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    container:
      image: rust:1.95-bookworm
      options: --init --privileged
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: ./.github/actions/prepare
      - name: Build the files
        shell: bash
        run: |
          . packaging/ci/lib.sh
          need_debs gcc-aarch64-linux-gnu libc6-dev-arm64-cross
          need_release_tools
          packaging/release --tag "$GITHUB_REF_NAME" target/dist
      - uses: actions/upload-artifact@v4
        with:
          name: release
          path: target/dist
          if-no-files-found: error

  # Only this job may write, and it runs none of the project's code.
  publish:
    needs: [ci, build]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: release
      - name: Publish them
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
          PRERELEASE: ${{ contains(github.ref_name, '-') }}
        run: |
          sha256sum --check SHA256SUMS
          source=$GITHUB_SERVER_URL/$GH_REPO/blob/$GITHUB_REF_NAME
          gh release create "$GITHUB_REF_NAME" ./* --verify-tag --prerelease="$PRERELEASE" \
            --notes "[What is new]($source/CHANGELOG.md), and [which file to take]($source/docs/deployment.md)."
