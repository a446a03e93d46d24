#!/usr/bin/env bash
# Usage, as root: debian-root.sh SUITE FOLDER. Makes a minimal Debian there, unless there is one.
set -euo pipefail
[ -x "$2/usr/bin/apt-get" ] || debootstrap --variant=minbase "$1" "$2" >/dev/null
# It uses the same mirror as this machine, so it needs the same settings for that.
apt-config dump Acquire::Check-Valid-Until Acquire::Check-Date Acquire::http::Proxy \
    >"$2/etc/apt/apt.conf.d/90host"
