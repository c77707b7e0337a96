"""The host with authapp, and nothing else."""

import authapp
from benchmarks.peers.host_site import create_host

application = create_host()
authapp.Authapp(application)
