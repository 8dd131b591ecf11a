# Sourced by the two emulation scripts, which set $folder.

# install_dependencies SITE PIP_ARGUMENT...: all that jaxsurv and its tests import but llvmlite, in
# the versions of the checkout's .venv if it has one. This machine's pip does it, being far faster.
# llvmlite is only downloaded, so that the emulated pip must decide for itself that it is needed.
install_dependencies() {
    python3 - >"$folder/requirements.txt" <<'END'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
needed = project["dependencies"] + extras["dask"] + extras["excel"] + extras["parquet"]
print(*(line for line in needed if not line.startswith("llvmlite")), sep="\n")
END
    if [[ -x .venv/bin/python ]]; then .venv/bin/python -m pip freeze --exclude-editable; fi \
        >"$folder/versions.txt"
    local options=(--quiet --only-binary=:all: --python-version 3.11 -c "$folder/versions.txt" "${@:2}")
    python3 -m pip install --no-warn-conflicts --upgrade --target "$1" "${options[@]}" \
        -r "$folder/requirements.txt" colorama mpmath pip pytest tzdata
    rm -rf "$folder/wheels"
    python3 -m pip download --dest "$folder/wheels" "${options[@]}" llvmlite
}

# install_jaxsurv: build the checkout's wheel, and have the emulated pip install it.
install_jaxsurv() {
    python3 -m pip wheel --quiet --no-deps --wheel-dir "$folder/wheels" .
    (cd "$folder/wheels" && "$folder/python" -m pip install --isolated --no-index --find-links . \
        --no-compile --no-warn-script-location --break-system-packages jaxsurv | tail -n 1)
    "$folder/python" -c 'import jax, llvmlite.binding as llvm
print("Ready:", llvm.get_process_triple(), llvm.get_host_cpu_name(), "JAX", jax.__version__)'
}
