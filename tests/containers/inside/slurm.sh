# Start SLURM's daemons for one role: slurm.sh controller|node
set -euo pipefail
cat >/etc/slurm/slurm.conf <<END
ClusterName=test
SlurmctldHost=login
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SlurmdParameters=config_overrides
StateSaveLocation=/var/lib/slurm/slurmctld
SlurmdSpoolDir=/var/lib/slurm/slurmd
JobCompType=jobcomp/filetxt
JobCompLoc=/tmp/jobs
ReturnToService=2
MessageTimeout=60
NodeName=node[1-2] CPUs=1 RealMemory=4000
PartitionName=main Nodes=ALL Default=YES
END
install -d -o munge -g munge /run/munge
runuser -u munge -- munged
if [ "$1" = controller ]; then slurmctld; else slurmd; fi
