#!/usr/bin/env bash
# install.sh PYTHON VENV [site|mpich]: install this checkout into a virtual environment, with the MPI and FFTW that are here.
# `mpich` installs MPICH from PyPI even if there is an MPI.
set -euo pipefail
python=$1 venv=$2 mpi=${3:-site}
"$python" -m venv "$venv"
pip=("$venv/bin/python" -m pip install --quiet)
"${pip[@]}" -e ".[test]"

has_mpi() {
    PATH="$venv/bin:$PATH" command -v mpiexec >/dev/null &&
        MPI4PY_RC_INITIALIZE=0 "$venv/bin/python" -c "import mpi4py.MPI" 2>/dev/null
}
if [ "$mpi" = mpich ] || ! has_mpi; then
    echo "MPICH goes into $venv."
    "${pip[@]}" -e ".[mpich]"
fi

for folder in "${FFTW_INCLUDE_DIR:-}" {"${FFTW_ROOT:-}","${FFTW_DIR:-}","${CONDA_PREFIX:-}",/usr,/usr/local,/opt/homebrew}/include; do
    if [ -f "$folder/fftw3.h" ]; then
        [ -n "${FFTW_INCLUDE_DIR:-}" ] || [ "$folder" = /usr/include ] || export FFTW_ROOT=${folder%/include}
        "${pip[@]}" -e ".[fftw]" || echo "mpi4py-fft did not build, so the bundled FFT engine is used."
        break
    fi
done
"$venv/bin/parfourier" info --compile
