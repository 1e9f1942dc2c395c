# Builds a CMake project, and shares its steps through a cache server. Copy this file to .github/workflows/, and set
# these in the repository's settings:
#   the variable XTRACE_WHEEL        the URL of the wheel that `make dist` builds, or its path, beginning with ./
#   the variable XTRACE_REMOTE       the server's URL
#   the secret XTRACE_REMOTE_TOKEN   if the server needs one. Without it, as in a fork's pull request, the job only warns.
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
      XTRACE_REMOTE: ${{ vars.XTRACE_REMOTE }}
      XTRACE_REMOTE_TOKEN: ${{ secrets.XTRACE_REMOTE_TOKEN }}
      # Whoever writes to the cache decides what others build, so only the main branch does. A branch can edit this
      # line: to enforce it, keep the token that may write in an environment that only the main branch can use.
      XTRACE_REMOTE_READ_ONLY: ${{ github.ref != 'refs/heads/main' }}
    steps:
      - uses: actions/checkout@v6

      - name: Install xtrace
        run: pipx install "$WHEEL"
        env:
          WHEEL: ${{ vars.XTRACE_WHEEL }}

      - name: Configure
        run: cmake -S . -B build -G Ninja -DCMAKE_BUILD_TYPE=RelWithDebInfo

      - name: Build
        run: xtrace build -- cmake --build build

      - name: Say why steps missed
        run: xtrace explain

      # Uploads run in the background, and the machine goes away with the job.
      - name: Finish the uploads
        if: ${{ !cancelled() }}
        continue-on-error: true
        run: xtrace cache flush
