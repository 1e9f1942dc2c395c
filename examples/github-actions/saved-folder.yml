# Builds a CMake project, and keeps xtrace's store in GitHub's own cache, so that no server is needed. Copy this file to
# .github/workflows/, and set this in the repository's settings:
#   the variable XTRACE_WHEEL   the URL of the wheel that `make dist` builds, or its path, beginning with ./
#
# Anyone who can open a pull request can read the saved folder. It holds what the cached commands wrote and printed,
# their command lines, and hashes of their variables, so give no secret to a step that runs under xtrace.
name: build
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-24.04
    env:
      # Where CMake uses the libuv of Ubuntu 24.04, it would make an io_uring for files, which cannot be traced.
      UV_USE_IO_URING: 0
      # Each job downloads the whole folder, so allow about what two or three full builds store.
      XTRACE_CACHE_SIZE: 500MB
      # The history, which `xtrace explain` reads, does not count towards that size.
      XTRACE_HISTORY_LIMIT: 10
    steps:
      - uses: actions/checkout@v6

      - name: Install xtrace
        run: pipx install "$WHEEL"
        env:
          WHEEL: ${{ vars.XTRACE_WHEEL }}

      # GitHub never replaces a saved folder, so each job has a key of its own, and restores the newest with this prefix.
      # In a matrix, add what tells its jobs apart to both.
      - name: Restore the store
        id: restore
        uses: actions/cache/restore@v5
        with:
          path: ~/.cache/xtrace
          key: xtrace-${{ github.job }}-${{ runner.arch }}-${{ github.run_id }}-${{ github.run_attempt }}
          restore-keys: xtrace-${{ github.job }}-${{ runner.arch }}-

      - name: Configure
        run: cmake -S . -B build -G Ninja -DCMAKE_BUILD_TYPE=RelWithDebInfo

      - name: Build
        run: xtrace build -- cmake --build build

      - name: Say why steps missed
        run: xtrace explain

      # The last two steps also follow a failed build, since the steps that succeeded are worth keeping.
      - name: Stop writing to the store, and trim it
        if: ${{ !cancelled() }}
        run: |
          xtrace server stop
          xtrace cache gc

      - name: Save the store
        if: ${{ !cancelled() }}
        uses: actions/cache/save@v5
        with:
          path: ~/.cache/xtrace
          key: ${{ steps.restore.outputs.cache-primary-key }}
