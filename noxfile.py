"""`nox` samples each backend's tests, and `nox -t long` runs all else that CI does."""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nox

nox.needs_version = ">=2026.10.20"
nox.options.default_venv_backend = "uv|venv"
nox.options.download_python = "never"
nox.options.allow_parallel = True
if sys.argv[1:] in ([], ["-t", "long"]):
    # A parallel run holds each session's output back until it ends, so only these two are.
    nox.options.parallel = "auto"

# The installers compile no bytecode, so each child process would compile its imports again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

PROJECT = nox.project.load_toml("pyproject.toml")
TORCH = "torch==2.13.0"
SMOKE = "tests/test_smoke.py"
BENCHMARKS = [
    path.stem
    for path in sorted(Path("benchmarks").glob("*.py"))
    if '__name__ == "__main__"' in path.read_text("utf-8")
]


def group(name):
    return nox.project.dependency_groups(PROJECT, name)


def lower_bounds():
    """For each package that the project or an extra requires, a pin to its lower bound."""
    project, pins = PROJECT["project"], {}
    for requirements in [project["dependencies"], *project["optional-dependencies"].values()]:
        for requirement in requirements:
            if requirement.startswith(f"{project['name']}["):
                continue
            parts = re.fullmatch(r"([\w.-]+)(\[.*\])?>=([\d.]+)[^;]*(;.*)?", requirement)
            if not parts:
                raise ValueError(f"Give {requirement!r} a lower bound in pyproject.toml.")
            name, extras, bound, marker = parts.groups("")
            pins[name + marker] = f"{name}{extras}=={bound}{marker}"
    return pins


def installed_pythons():
    """The interpreters on PATH and under pyenv, by their minor version."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = {}
    for folder in [*pyenv.glob("versions/3.*/bin"), *map(Path, os.get_exec_path())]:
        if folder.name == "shims":  # they exist for versions that they will not start
            continue
        for path in folder.glob("python3.*"):
            if name := re.fullmatch(r"python3\.(\d+)", path.name):
                found[int(name[1])] = str(path)
    return found | {sys.version_info.minor: sys.executable}


PYTHONS = installed_pythons()
OLDEST_MINOR = int(PROJECT["project"]["requires-python"].removeprefix(">=3."))


def install_torch(session):
    """By pip, since only its configuration can point to a build without CUDA."""
    session.install("pip")
    session.run_install("python", "-m", "pip", "install", "--no-compile", TORCH, silent=True)


def install_for_tests(session, *packages):
    session.install(".[all]", *group("test"), *packages)
    # A reused environment would otherwise keep the code that it was made with.
    session.install("--force-reinstall", "--no-deps", ".")


def run_tests(session, *arguments):
    # Sessions with a thread pool each would spin on each other's cores.
    session.run("pytest", "-q", *arguments, env={"OMP_NUM_THREADS": "1"})


def backends():
    """Each has an environment without the others, and NumPy has the newest Python."""
    pythons = {"numpy": PYTHONS[max(PYTHONS)], "jax": sys.executable, "torch": sys.executable}
    cases = [nox.param(python, backend, id=backend) for backend, python in pythons.items()]
    return nox.parametrize(("python", "backend"), cases)


def install_backend(session, backend):
    if backend == "numpy" and max(PYTHONS) == sys.version_info.minor:
        session.warn(f"No Python newer than 3.{max(PYTHONS)} is installed, so none is tested.")
    if backend == "torch":
        install_torch(session)
    install_for_tests(session, *(["jax"] if backend == "jax" else []))


@nox.session
@backends()
def tests(session, backend):
    """Run one case of each of a backend's tests, those that compare thread settings included."""
    install_backend(session, backend)
    run_tests(session, "--backend", backend, "--cover=tests", *session.posargs)


@nox.session
def lint(session):
    """Run ruff on all code, and mypy on the source."""
    session.install(".", *group("lint"))
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("mypy")


@nox.session(default=False, tags=["long"])
@backends()
def more_tests(session, backend):
    """Run the cases that `tests` leaves out."""
    install_backend(session, backend)
    # NumPy checks the mathematics. The others sample it, and JAX must compile each of its cases.
    cover = {"numpy": "all", "torch": "pairs", "jax": "values"}[backend]
    run_tests(session, "--backend", backend, "--cover", cover, "--beyond=tests", *session.posargs)


@nox.session(default=False, tags=["long"])
@nox.parametrize("version", ["3.6", "newest"])
def triton(session, version):
    """Interpret the GPU's kernels and compile them, with no GPU."""
    if sys.platform != "linux":
        session.skip("Triton has wheels for Linux only")
    install_torch(session)
    install_for_tests(session, "triton" if version == "newest" else f"triton=={version}.*")
    # The interpreter is slow, and it is mostly the compiler that changes between versions.
    cover = "--cover=tests" if version == "newest" else "--cover=values"
    run_tests(session, "--backend=torch", cover, "tests/gpu/test_triton.py")
    run_tests(session, "--backend=torch", "tests/gpu/test_compiling.py")


@nox.session(default=False)
def quick(session):
    """Run one case of each NumPy test that needs no cluster, in about a minute."""
    install_for_tests(session)
    sample = ["--backend=numpy", "--cover=tests", "--ignore=tests/sharded"]
    run_tests(session, *sample, "-n", "auto", "--dist=worksteal", *session.posargs)


@nox.session(python=PYTHONS.get(OLDEST_MINOR, f"3.{OLDEST_MINOR}"), default=False, tags=["long"])
def lowest(session):
    """Test at the lower bounds. `-- --oldest-torch` adds torch's, a download of several GB."""
    pins = lower_bounds()
    arguments = [argument for argument in session.posargs if argument != "--oldest-torch"]
    if "--oldest-torch" not in session.posargs:
        del pins["torch"]
        install_torch(session)
    # A later pyparsing warns of the names by which the oldest Matplotlib calls it.
    install_for_tests(session, *pins.values(), "pyparsing<3.3")
    for backend in ("torch", "jax"):
        run_tests(session, "--backend", backend, "--optimize-xla", SMOKE)
    # Most tests are too small to ask for kernels, so this second run of them forces kernels on.
    machine = "avx2" if platform.machine() in ("x86_64", "AMD64") else "host"
    run_tests(session, "--backend", "numpy", "--fuse", machine, "--cover", "values", *arguments)


def cuda_is_present():
    if not shutil.which("nvidia-smi"):
        return False
    listing = subprocess.run(["nvidia-smi", "--list-gpus"], capture_output=True, text=True)
    return listing.returncode == 0 and listing.stdout.startswith("GPU")


@nox.session(default=False)
def gpu(session):
    """Run the torch and JAX tests and the GPU's benchmark on a CUDA device."""
    if not cuda_is_present():
        session.error("This session needs a CUDA device, and nvidia-smi is missing or lists none")
    # JAX takes the CUDA libraries that come with torch, so the two must agree on a major version.
    install_for_tests(session, TORCH, "jax[cuda13]")
    # JAX would otherwise claim most of the device's memory, and leave none for child processes.
    session.env["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    for backend in ("torch", "jax"):
        run_tests(
            session, "--backend", backend, "--device=cuda", "--optimize-xla", *session.posargs
        )
    session.run("python", "-m", "benchmarks.gpu")


@nox.session(default=False)
def arm(session):
    """Run the kernels' tests and some fits on an emulated aarch64. It needs Debian 12's apt."""
    folder = (session.cache_dir / "arm").resolve()
    session.install("pip")
    session.run("bash", "tests/emulated_arm.sh", folder, external=True)
    platforms = [f"--platform=manylinux{glibc}_aarch64" for glibc in ("2014", "_2_27", "_2_28")]
    session.run_install(
        *("python", "-m", "pip", "install", "--upgrade", "--only-binary=:all:", "--no-compile"),
        *(f"--target={folder / 'packages'}", "--python-version=3.11", *platforms),
        *(*PROJECT["project"]["dependencies"], "pytest"),
        silent=True,
    )
    session.run(
        *(folder / "python", "-m", "pytest", "-q", "--backend=numpy", "--fuse=host"),
        # One test of memory needs large data, and would take as long as all the others. The other
        # reads the size of the process, which grows with what the emulator translates.
        *("--cover=values", "-k", "not no_more_memory and not takes_little_memory"),
        *(session.posargs or ["tests/kernels", SMOKE]),
        env={"PYTHONPATH": "src", "OMP_NUM_THREADS": "1"},
        external=True,
    )


@nox.session(default=False, tags=["long"])
def docs(session):
    """Build the manual strictly, and run its examples."""
    install_torch(session)
    session.install("-e", ".[all,jax]", "pytest", *group("docs"))
    session.install("--no-deps", *group("docs-data"))
    session.run("mkdocs", "build", "--strict")
    run_tests(session, "docs/test_examples.py")


def install_for_benchmarks(session):
    install_torch(session)
    session.install("-e", ".[all,jax]", *group("peers"))
    session.install("--no-deps", *group("peers-engine"))


@nox.session(default=False, tags=["long"])
def benchmarks_quick(session):
    """Run every benchmark on tiny problems, so that none can rot."""
    install_for_benchmarks(session)
    for name in BENCHMARKS:
        session.run("python", "-m", f"benchmarks.{name}", "--quick", "--out", session.create_tmp())


@nox.session(default=False, allow_parallel=False)
def benchmark(session):
    """Run one benchmark in full: `nox -s benchmark -- peers --data FOLDER`."""
    if not session.posargs or session.posargs[0] not in BENCHMARKS:
        session.error(f"Name a benchmark after '--': {', '.join(BENCHMARKS)}.")
    install_for_benchmarks(session)
    session.run("python", "-m", f"benchmarks.{session.posargs[0]}", *session.posargs[1:])
