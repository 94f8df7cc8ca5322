# A tag vX.Y.Z publishes the image, the chart and the archives. docs/development.md names the settings that it needs.
name: release

on:
  push: {tags: ["v*"]}

permissions:
  contents: read

jobs:
  test:
    uses: ./.github/workflows/test.yaml

  publish:
    needs: test
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    permissions:
      contents: write
      packages: write
    env:
      REGISTRY: ${{ vars.REGISTRY }}
    steps:
      - uses: actions/checkout@v5
      - name: Check the settings and the tag
        run: |
          : "${REGISTRY:?set the repository variable REGISTRY to HOST/OWNER}"
          grep -qx "version = \"${GITHUB_REF_NAME#v}\"" Cargo.toml || { echo "Cargo.toml has another version than the tag"; exit 1; }
      - run: rustup toolchain install 1.95 --profile default && rustup default 1.95
      - run: make dist IMAGE="$REGISTRY/blobweave"
      - name: Publish
        env:
          REGISTRY_USER: ${{ vars.REGISTRY_USER || github.actor }}
          REGISTRY_TOKEN: ${{ secrets.REGISTRY_TOKEN || github.token }}
          GH_TOKEN: ${{ github.token }}
        run: |
          version=${GITHUB_REF_NAME#v}
          PATH=$(make tools):$PATH
          docker login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_TOKEN"
          helm registry login "${REGISTRY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_TOKEN"
          docker build --tag "$REGISTRY/blobweave:$version" .
          docker push "$REGISTRY/blobweave:$version"
          helm push "dist/blobweave-$version.tgz" "oci://$REGISTRY/charts"
          gh release create "$GITHUB_REF_NAME" dist/* --verify-tag --generate-notes
