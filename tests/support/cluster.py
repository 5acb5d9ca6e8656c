"""A real single-node SLURM in a scratch folder, on loopback."""

import getpass
import os
import socket
import subprocess
from contextlib import ExitStack, contextmanager

from tests.support.engines import free_port, process_group, wait_for

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")


@contextmanager
def cluster(folder):
    """Yields the environment in which SLURM's commands reach it."""
    host, user = socket.gethostname().partition(".")[0], getpass.getuser()
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "key").write_bytes(os.urandom(128))
    (folder / "key").chmod(0o400)
    (folder / "gres.conf").write_text("Name=gpu Type=a100 File=/dev/null\nName=gpu Type=a100 File=/dev/zero\n")
    (folder / "slurm.conf").write_text(f"""
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={free_port()}
SlurmdPort={free_port()}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
MaxArraySize=4
KillWait=2
GresTypes=gpu
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000 Gres=gpu:a100:2
PartitionName=gpu Nodes={host} Default=YES State=UP
""")
    environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
    files = {"socket": "munge.socket", "key-file": "key", "pid-file": "munge.pid", "seed-file": "munge.seed"}
    with ExitStack() as stack:
        options = {
            "env": environment,
            "stdout": stack.enter_context((folder / "log").open("w")),
            "stderr": subprocess.STDOUT,
        }
        munged = ["munged", "--foreground", "--force", *(f"--{key}={folder / name}" for key, name in files.items())]
        stack.enter_context(process_group(munged, **options))
        wait_for((folder / "munge.socket").exists, 10, "munged")
        for daemon in ("slurmctld", "slurmd"):
            stack.enter_context(process_group([daemon, "-D"], **options))

        def output(*command):
            return subprocess.run(command, env=environment, capture_output=True, text=True).stdout

        wait_for(lambda: "idle" in output("sinfo"), 60, f"an idle node; see {folder / 'log'}")
        try:
            yield environment
        finally:
            output("scancel", "--me")
            wait_for(lambda: not output("squeue", "--noheader"), 60, "the queue to empty")
