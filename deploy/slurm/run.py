"""Run a vbwmm command on workers that SLURM starts, over TLS, and release them afterwards."""

import argparse
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Security


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--jobs", type=int, default=4, help="how many jobs to submit (4)")
    add("--cores", type=int, default=8, help="cores of each job, one for each worker (8)")
    add("--memory", default="16GB", help="memory of each job (16GB)")
    add("--walltime", default="01:00:00", help="time limit of each job (01:00:00)")
    add("--queue", help="the partition")
    add("--account", help="the account to charge")
    add("--interface", help="the network that this node and the jobs share, such as ib0")
    add("--logs", default="slurm-logs", help="a shared folder for the jobs' logs (slurm-logs)")
    add("command", nargs="+", help="after --, what follows `vbwmm`")
    return parser.parse_args()


def make_cluster(options: argparse.Namespace, certificate: Path, key: Path) -> SLURMCluster:
    files = {"tls_ca_file": str(certificate)}
    for role in ("client", "scheduler", "worker"):
        files |= {f"tls_{role}_cert": str(certificate), f"tls_{role}_key": str(key)}
    return SLURMCluster(
        cores=options.cores,
        processes=options.cores,
        memory=options.memory,
        walltime=options.walltime,
        queue=options.queue,
        account=options.account,
        interface=options.interface,
        log_directory=options.logs,
        local_directory="${TMPDIR:-/tmp}",
        security=Security(require_encryption=True, **files),
        # TLS does not cover the HTTP pages.
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )


def write_keys(folder: Path) -> tuple[Path, Path]:
    """A new certificate, which every party presents and trusts, and its key."""
    made, certificate, key = Security.temporary(), folder / "certificate.pem", folder / "key.pem"
    certificate.write_text(made.tls_client_cert)
    key.write_text(made.tls_client_key)
    return certificate, key


def main() -> int:
    options = parse_arguments()
    # The jobs must also be cancelled when SLURM ends this script.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    Path(options.logs).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".keys-", dir=options.logs) as folder:
        certificate, key = write_keys(Path(folder).absolute())
        with make_cluster(options, certificate, key) as cluster:
            cluster.scale(jobs=options.jobs)
            print(f"The jobs' logs are in {options.logs}.", file=sys.stderr)
            command = [sys.executable, "-m", "vbwmm_dask.cli.main", *options.command]
            command += ["--scheduler", cluster.scheduler_address, f"--tls-key={key}"]
            command += [f"--tls-ca={certificate}", f"--tls-cert={certificate}"]
            with subprocess.Popen(command) as driver:
                try:
                    return driver.wait()
                finally:
                    # Not a kill, so that it removes its partial output.
                    driver.terminate()
                    driver.wait()


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
