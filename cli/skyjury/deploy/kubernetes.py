"""`skyjury deploy kubernetes`: a Job for each process, and what they need around them."""

import math
import shlex
import tomllib
from contextlib import suppress
from pathlib import Path

import yaml
from nacl.signing import SigningKey

from agentd.common.errors import InputError
from agentd.protocol.messages import encoded_bytes
from radio_emulator.run.disk_space import SizeEstimate
from radio_emulator.scenario import Scenario
from skyjury.cluster.team import AGENT_CONFIG, AGENT_KEY, Credentials, Files, RunOptions, Team
from skyjury.deploy import common as container
from skyjury.deploy.common import Manifest, is_ours, write_files

# An object may hold 1 MiB, but `kubectl apply` keeps a copy in an annotation of at most 256 KiB.
_MAX_OBJECT_BYTES = 200_000
_RESTARTS = 6
_HEADROOM = 2  # a volume cannot be made larger in mid-run
_MIB = 2**20


def deploy_kubernetes(scenario: Scenario, options: RunOptions, image: str, out: Path) -> str:
    """Write the manifests, and say how to use them. Agents already in `out` keep their keys."""
    team = Team(scenario, options, kept=_earlier_credentials(out / "secrets.yaml"))
    cluster = _Cluster(team, image)
    write_files(
        out,
        public={"team.yaml": container.to_yaml(*cluster.public_objects())},
        private={"secrets.yaml": container.to_yaml(*cluster.secrets())},
    )
    files = " ".join(f"-f {shlex.quote(str(out / name))}" for name in ("secrets.yaml", "team.yaml"))
    collector = f"{cluster.name}-collector"
    # A new name each time, since `kubectl cp` would write over an earlier run.
    run = f"{shlex.quote(str(out / 'run'))}-$(date +%Y%m%d-%H%M%S)"
    return (
        "Fly the mission, and fetch its run directory:\n"
        f"  kubectl apply {files}\n"
        f"  kubectl wait --for=condition=complete --timeout=-1s job/{cluster.emulator}\n"
        f"  kubectl scale --replicas=1 statefulset/{collector}\n"
        f"  kubectl rollout status statefulset/{collector}\n"
        f"  kubectl cp {collector}-0:{container.RUN_DIRECTORY} {run}\n"
        "If the job fails, `kubectl wait` does not return: look at `kubectl get jobs`.\n"
        f"Meanwhile the live page is at {container.page_at(container.PAGE_PORT, team)} after:\n"
        f"  kubectl port-forward job/{cluster.emulator} {container.PAGE_PORT}\n"
        "Then remove the team, and the cluster's copy of the run with it:\n"
        f"  kubectl delete {files}"
    )


def _earlier_credentials(path: Path) -> dict[int, Credentials]:
    """Return what can be read of them. A file that holds any other key will be moved aside."""
    kept = {}
    with suppress(yaml.YAMLError, LookupError, TypeError, ValueError, RecursionError):
        for secret in yaml.safe_load_all(path.read_bytes()) if is_ours(path) else ():
            if AGENT_KEY in (files := secret["stringData"]):
                config = tomllib.loads(files[AGENT_CONFIG])
                key = SigningKey(bytes.fromhex(tomllib.loads(files[AGENT_KEY])["private_key"]))
                kept[config["agent"]] = Credentials(key, str(config["emulator"]["token"]))
    return kept


class _Cluster:
    def __init__(self, team: Team, image: str) -> None:
        self._team, self._image = team, image
        self.name = container.team_name(team)
        self.emulator, self._mission = f"{self.name}-emulator", f"{self.name}-mission"
        self._record = f"{self.name}-record"
        self._agents = {agent: f"{self.name}-agent-{agent}" for agent in team.credentials}
        self._belief_bytes = encoded_bytes(team.scenario.mission.hypotheses.shape)

    def secrets(self) -> list[Manifest]:
        """The truth is the emulator's secret, as much as a key is its agent's."""
        files = {self.emulator: container.emulator_files(self._team)} | {
            name: container.agent_secrets(self._team, agent, self.emulator)
            for agent, name in self._agents.items()
        }
        return [
            self._object("v1", "Secret", name, stringData=_fitting(texts))
            for name, texts in files.items()
        ]

    def public_objects(self) -> list[Manifest]:
        mission = _fitting(self._team.public_files)
        return [
            *self._network_policies(),  # first, so that no pod ever runs without them
            self._object("v1", "ConfigMap", self._mission, data=mission),
            self._volume_claim(),
            self._service(),
            self._emulator_job(),
            *map(self._agent_job, self._agents.values()),
            self._collector(),
        ]

    def _network_policies(self) -> list[Manifest]:
        """Agents talk to the emulator and to DNS, and nobody to anything else.

        No ports are named between the two, since the system picks a link's port for each agent.
        """
        emulator, agents = ({"podSelector": self._selector(role)} for role in ("emulator", "agent"))
        dns = {"ports": [{"protocol": protocol, "port": 53} for protocol in ("UDP", "TCP")]}
        rules: dict[str, Manifest] = {
            "emulator": {"ingress": [{"from": [agents]}], "egress": [{"to": [agents]}]},
            "agent": {"ingress": [{"from": [emulator]}], "egress": [{"to": [emulator]}, dns]},
            "collector": {},
        }
        return [
            self._object(
                "networking.k8s.io/v1",
                "NetworkPolicy",
                f"{self.name}-{role}",
                spec={
                    "podSelector": self._selector(role),
                    "policyTypes": ["Ingress", "Egress"],
                    **allowed,
                },
            )
            for role, allowed in rules.items()
        ]

    def _service(self) -> Manifest:
        """Headless: the name gives the pod's own address, which the links' ports need."""
        spec = {
            "clusterIP": "None",
            "publishNotReadyAddresses": True,
            "selector": self._labels("emulator"),
            "ports": [{"name": "channel", "port": container.PORT}],
        }
        return self._object("v1", "Service", self.emulator, spec=spec)

    def _volume_claim(self) -> Manifest:
        needed = SizeEstimate(self._team.scenario, self._team.options.recording).total_bytes()
        storage = {"requests": {"storage": f"{1 + _HEADROOM * needed // 2**30}Gi"}}
        spec = {"accessModes": ["ReadWriteOnce"], "resources": storage}
        return self._object("v1", "PersistentVolumeClaim", self._record, spec=spec)

    def _emulator_job(self) -> Manifest:
        memory_bytes = 256 * _MIB + 200 * len(self._agents) * self._belief_bytes
        config = self._config({"secret": {"name": self.emulator}})
        pod = self._pod(
            "emulator", container.EMULATOR_COMMAND, memory_bytes, config | self._records()
        )
        return self._job(self.emulator, pod)

    def _agent_job(self, name: str) -> Manifest:
        memory_bytes = 192 * _MIB + 400 * self._belief_bytes
        config = self._config({"configMap": {"name": self._mission}}, {"secret": {"name": name}})
        # It outlasts the container, which is what a crash restarts, and costs no volume claim.
        mounts = config | {container.STATE_DIRECTORY: {"name": "state", "emptyDir": {}}}
        return self._job(name, self._pod("agent", container.AGENT_COMMAND, memory_bytes, mounts))

    def _collector(self) -> Manifest:
        """`kubectl cp` needs a running pod, and the emulator's has ended by then."""
        pod = self._pod("collector", ("sleep", "infinity"), 64 * _MIB, self._records())
        pod["spec"]["containers"][0]["readinessProbe"] = _probe(
            "test", "-d", container.RUN_DIRECTORY
        )
        pod["spec"]["terminationGracePeriodSeconds"] = 1
        name = f"{self.name}-collector"
        spec = {
            "replicas": 0,
            "serviceName": name,
            "selector": self._selector("collector"),
            "template": pod,
        }
        return self._object("apps/v1", "StatefulSet", name, spec=spec)

    def _job(self, name: str, pod: Manifest) -> Manifest:
        pod["spec"]["restartPolicy"] = "OnFailure"
        # Or a pod that is evicted would pass for one that has finished, and not be replaced.
        pod["spec"]["containers"][0]["args"] = ["--fail-if-stopped"]
        return self._object(
            "batch/v1", "Job", name, spec={"backoffLimit": _RESTARTS, "template": pod}
        )

    def _pod(
        self, role: str, command: tuple[str, ...], memory_bytes: int, mounts: dict[str, Manifest]
    ) -> Manifest:
        """`mounts` has the volumes by their paths."""
        memory = f"{math.ceil(memory_bytes / _MIB)}Mi"
        main = {
            "name": role,
            "image": self._image,
            "imagePullPolicy": "IfNotPresent",
            "command": command,
            "resources": {
                "requests": {"cpu": "100m", "memory": memory},
                "limits": {"cpu": "1", "memory": memory},
            },
            "readinessProbe": _probe(container.HEALTH_COMMAND),
            "securityContext": {
                "readOnlyRootFilesystem": True,
                "allowPrivilegeEscalation": False,
                "capabilities": {"drop": ["ALL"]},
            },
            "volumeMounts": [{"name": v["name"], "mountPath": path} for path, v in mounts.items()],
        }
        identity = dict.fromkeys(["runAsUser", "runAsGroup", "fsGroup"], container.USER)
        spec = {
            "automountServiceAccountToken": False,
            "enableServiceLinks": False,
            "securityContext": {
                "runAsNonRoot": True,
                **identity,
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "containers": [main],
            "volumes": list(mounts.values()),
        }
        return {"metadata": {"labels": self._labels(role)}, "spec": spec}

    def _config(self, *sources: Manifest) -> dict[str, Manifest]:
        volume = {"name": "config", "projected": {"defaultMode": 0o440, "sources": sources}}
        return {container.CONFIG_DIRECTORY: volume}

    def _records(self) -> dict[str, Manifest]:
        volume = {"name": "record", "persistentVolumeClaim": {"claimName": self._record}}
        return {container.RECORD_DIRECTORY: volume}

    def _object(self, api_version: str, kind: str, name: str, **body: object) -> Manifest:
        metadata = {"name": name, "labels": self._labels()}
        return {"apiVersion": api_version, "kind": kind, "metadata": metadata, **body}

    def _selector(self, role: str) -> Manifest:
        return {"matchLabels": self._labels(role)}

    def _labels(self, role: str | None = None) -> dict[str, str]:
        labels = {"name": "skyjury", "instance": self.name, "component": role}
        return {f"app.kubernetes.io/{key}": value for key, value in labels.items() if value}


def _probe(*command: str) -> Manifest:
    return {"exec": {"command": command}, "periodSeconds": 10, "timeoutSeconds": 5}


def _fitting(files: Files) -> Files:
    if (size := sum(len(text.encode()) for text in files.values())) > _MAX_OBJECT_BYTES:
        raise InputError(
            f"the scenario's files take {size:,} bytes, and the limit for Kubernetes is "
            f"{_MAX_OBJECT_BYTES:,}; shorten the routes, or use Compose"
        )
    return files
