"""Starts pods through containerd's CRI, in the kubelet's place.

    pods.py start MANIFESTS CGROUP   starts the one pod or DaemonSet in a YAML file; prints its id
    pods.py update MANIFESTS         writes its ConfigMaps again
    pods.py exec ID COMMAND...
    pods.py wait ID                  prints its exit code, once it has one
    pods.py remove ID

Pods use the node's network, since there is no CNI. Their files are in ./pods/NAME.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import grpc
import yaml
from cri_api import *

runtime = RuntimeServiceStub(grpc.insecure_channel("unix:///run/containerd/containerd.sock"))


def write_config_map(directory, files):
    """Replaces all files with one rename, as the kubelet does."""
    version = Path(tempfile.mkdtemp(prefix="..", dir=directory))
    version.chmod(0o755)
    for path, text in files.items():
        (version / path).parent.mkdir(exist_ok=True)
        (version / path).write_text(text)
    (directory / "..data_tmp").symlink_to(version.name)
    (directory / "..data_tmp").rename(directory / "..data")
    for entry in version.iterdir():
        if not (directory / entry.name).is_symlink():
            (directory / entry.name).symlink_to(f"..data/{entry.name}")


class Pod:
    def __init__(self, manifests):
        objects = [it for it in yaml.safe_load_all(Path(manifests).read_text()) if it]
        self.maps = {it["metadata"]["name"]: it["data"] for it in objects if it["kind"] == "ConfigMap"}
        [owner] = [it for it in objects if it["kind"] in ("Pod", "DaemonSet")]
        self.name = owner["metadata"]["name"]
        self.spec = owner["spec"].get("template", owner)["spec"]
        self.directory = Path("pods", self.name).absolute()

    def write_volumes(self):
        """Returns the directory of each."""
        directories = {}
        for volume in self.spec.get("volumes", []):
            directory = Path(volume.get("hostPath", {}).get("path", self.directory / volume["name"]))
            directory.mkdir(parents=True, exist_ok=True)
            if source := volume.get("configMap"):
                data = self.maps.get(source["name"], {})
                paths = {it["key"]: it["path"] for it in source.get("items", [])}
                write_config_map(directory, {paths.get(key, key): data[key] for key in data})
            directories[volume["name"]] = str(directory)
        return directories

    def start(self, cgroup):
        [container] = self.spec["containers"]
        security = container.get("securityContext", {})
        shared = dict(
            privileged=security.get("privileged", False),
            namespace_options=NamespaceOption(
                network=NODE, pid=NODE if self.spec.get("hostPID") else CONTAINER
            ),
        )
        self.directory.mkdir(parents=True, exist_ok=True)
        sandbox = PodSandboxConfig(
            metadata=PodSandboxMetadata(name=self.name, namespace="default", uid=os.urandom(8).hex()),
            log_directory=str(self.directory),
            linux=LinuxPodSandboxConfig(
                cgroup_parent=cgroup, security_context=LinuxSandboxSecurityContext(**shared)
            ),
        )
        volumes = self.write_volumes()
        config = ContainerConfig(
            metadata=ContainerMetadata(name=container["name"]),
            image=ImageSpec(image=container["image"]),
            args=container.get("args", []),
            log_path="log",
            mounts=[
                Mount(container_path=it["mountPath"], host_path=volumes[it["name"]], readonly=it.get("readOnly"))
                for it in container.get("volumeMounts", [])
            ],
            linux=LinuxContainerConfig(
                security_context=LinuxContainerSecurityContext(
                    readonly_rootfs=security.get("readOnlyRootFilesystem"), **shared
                )
            ),
        )
        pod = runtime.RunPodSandbox(RunPodSandboxRequest(config=sandbox)).pod_sandbox_id
        request = CreateContainerRequest(pod_sandbox_id=pod, config=config, sandbox_config=sandbox)
        runtime.StartContainer(StartContainerRequest(container_id=runtime.CreateContainer(request).container_id))
        return pod


def container_of(pod):
    [container] = runtime.ListContainers(ListContainersRequest(filter=ContainerFilter(pod_sandbox_id=pod))).containers
    return container.id


match sys.argv[1:]:
    case ["start", manifests, cgroup]:
        print(Pod(manifests).start(cgroup))
    case ["update", manifests]:
        Pod(manifests).write_volumes()
    case ["exec", pod, *command]:
        result = runtime.ExecSync(ExecSyncRequest(container_id=container_of(pod), cmd=command, timeout=60))
        sys.stdout.buffer.write(result.stdout)
        sys.stderr.buffer.write(result.stderr)
        sys.exit(result.exit_code)
    case ["wait", pod]:
        request, deadline = ContainerStatusRequest(container_id=container_of(pod)), time.time() + 120
        while (status := runtime.ContainerStatus(request).status).state != CONTAINER_EXITED:
            if time.time() > deadline:
                sys.exit("the container is still running")
            time.sleep(0.05)
        print(status.exit_code)
    case ["remove", pod]:
        runtime.StopContainer(StopContainerRequest(container_id=container_of(pod), timeout=30))
        runtime.StopPodSandbox(StopPodSandboxRequest(pod_sandbox_id=pod))
        runtime.RemovePodSandbox(RemovePodSandboxRequest(pod_sandbox_id=pod))
    case _:
        sys.exit(__doc__)
