// Debian's own Slurm, OpenSSH and Open MPI on the hosts of hosts.mjs, with keys and configuration that no one else sees.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { eventually, writeTree } from '../../support/cluster.mjs';
import { COMPUTE_HOSTS, USER } from './hosts.mjs';

const SLURM_CONF = `ClusterName=test
SlurmctldHost=login
SlurmUser=root
AuthInfo=socket=/srv/site/munge/socket
StateSaveLocation=/run/slurm-state
SlurmdSpoolDir=/run/slurm-spool
SlurmctldLogFile=/run/slurmctld.log
SlurmdLogFile=/run/slurmd.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=500
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
MessageTimeout=60
ReturnToService=2
KillWait=100
# Some sites have these, and either would end the other nodes when one fails.
KillOnBadExit=1
WaitTime=50
NodeName=gpu[01-03] CPUs=2 RealMemory=1000
PartitionName=all Nodes=ALL Default=YES
`;

export async function startSlurm(site) {
  writeTree(site.folder, { '/slurm/slurm.conf': SLURM_CONF, '/munge': null });
  fs.writeFileSync(`${site.folder}/munge/key`, randomBytes(128), { mode: 0o600 });
  const files = '--socket=socket --key-file=key --pid-file=pid --log-file=log --seed-file=seed';
  await site.login.asRoot(`munged ${files.replaceAll('=', '=/srv/site/munge/')}`);
  await Promise.all(site.hosts.map((host) => host.asRoot('mount --bind /srv/site/slurm /etc/slurm')));
  await site.login.asRoot('mkdir /run/slurm-state; slurmctld');
  await Promise.all(site.compute.map((host) => host.asRoot('mkdir /run/slurm-spool; slurmd')));
  const idleHosts = async () => (await site.login.start('sinfo -h -t idle -o "%D %t"').ended).stdout;
  await eventually(async () => (await idleHosts()) === `${COMPUTE_HOSTS.length} idle\n`);
}

const SSHD_CONFIG = `Port 2222
HostKey /etc/ssh/host-key
AuthorizedKeysFile /etc/ssh/user-key.pub
StrictModes no
UsePAM no
KexAlgorithms curve25519-sha256
SetEnv PATH=/srv/bin:/usr/bin:/bin
`;

// No connection works unless ssh reads this.
const SSH_CONFIG = `Host alias-of-gpu03
  HostName gpu03
Host *
  Port 2222
  IdentityFile /etc/ssh/user-key
  GlobalKnownHostsFile /etc/ssh/known-hosts
  RequestTTY force
`;

export async function startSsh(site) {
  writeTree(site.folder, { '/ssh/sshd_config': SSHD_CONFIG, '/ssh/ssh_config': SSH_CONFIG });
  await site.login.asRoot(`cd /srv/site/ssh
    for key in host-key user-key; do ssh-keygen -q -t ed25519 -N '' -f $key; done
    echo "* $(cat host-key.pub)" > known-hosts
    chown ${USER.name} user-key`);
  await Promise.all(site.hosts.map((host) => host.asRoot('mount --bind /srv/site/ssh /etc/ssh')));
  await Promise.all(site.compute.map((host) => host.asRoot('mkdir /run/sshd; /usr/sbin/sshd')));
  const answers = async ({ name }) => (await site.login.start(`ssh -T ${name} true`).ended).status === 0;
  await Promise.all(site.compute.map((host) => eventually(() => answers(host))));
}

// The hosts have no fabric to look for, and fewer cores than ranks.
const MPI_PARAMETERS = `pml = ob1
btl = tcp,self
btl_tcp_if_include = eth0
oob_tcp_if_include = eth0
mpi_yield_when_idle = 1
hwloc_base_binding_policy = none
plm_rsh_args = -T
`;

export async function configureMpi(site) {
  writeTree(site.folder, { '/mpi.conf': MPI_PARAMETERS });
  const script = 'mount --bind /srv/site/mpi.conf /etc/openmpi/openmpi-mca-params.conf';
  await Promise.all(site.hosts.map((host) => host.asRoot(script)));
}
