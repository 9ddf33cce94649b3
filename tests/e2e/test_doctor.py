"""mcrelayctl doctor: what it finds, that its fixes work, and that it changes nothing itself."""

import json
import pathlib
import socket
import subprocess

import pytest

from bed import ACCESS
from testbed.network import Network
from testbed.relay import PROGRAMS, Relay, to_toml
from testbed.tls import Certificate

NIC, NEIGHBOUR = "0000:3b:00.0", "0000:3b:00.1"
ON_PCI = {"interface": [{**ACCESS, "device": NIC}], "dataplane": {"cores": [2], "huge_pages": True}}
HUGE_PAGES = "devices/system/node/node0/hugepages/hugepages-2048kB"


class Patient:
    """A host with a free eth0. Once `fake_sysfs` has been called, the doctor sees only that /sys."""

    def __init__(self, network, folder):
        self.host = network.add_host("relay")
        network.plug(self.host, "eth0")
        self.folder = folder
        self.config = folder / "mcrelay.toml"
        self.sys = folder / "sys"
        self.configure()

    def configure(self, **settings):
        folders = {name: str(self.folder / f"the {name}") for name in ("run_dir", "state_dir")}
        self.config.write_text(to_toml({**folders, "interface": [ACCESS], **settings}))

    def fake_sysfs(self, files):
        for name, content in files.items():
            path = self.sys / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            if isinstance(content, pathlib.Path):
                path.symlink_to(content)
            else:
                path.write_text(f"{content}\n")

    def doctor(self, *words):
        command = [str(PROGRAMS["mcrelayctl"]), "doctor", "--config", str(self.config), *words]
        if self.sys.exists():
            command = ["unshare", "-m", "sh", "-c", 'mount --bind "$0" /sys && "$@"', str(self.sys), *command]
        return subprocess.run(self.host.command(*command), capture_output=True, text=True, timeout=60)

    def findings(self, check):
        """Those that are not ok. Each has a fix that a shell can read, and only problems fail the command."""
        done = self.doctor("--json")
        found = json.loads(done.stdout)
        assert (done.returncode != 0) == any(each["result"] == "problem" for each in found)
        assert all((each["result"] == "ok") == (each["fix"] == "") for each in found)
        subprocess.run(["sh", "-n"], input="\n".join(each["fix"] for each in found), text=True, check=True)
        return [each for each in found if each["check"] == check and each["result"] != "ok"]

    def expect(self, result, check, message, fix):
        (finding,) = self.findings(check)
        assert finding["result"] == result and message in finding["message"] and fix in finding["fix"]
        return finding

    def cure(self, result, check, message, fix):
        self.host.run("sh", "-ec", self.expect(result, check, message, fix)["fix"])
        assert self.findings(check) == []


@pytest.fixture
def patient(tmp_path):
    with Network() as network:
        yield Patient(network, tmp_path)


def pci_function(address, driver):
    folder = f"bus/pci/devices/{address}"
    return {f"{folder}/class": "0x020000", f"{folder}/numa_node": 0, f"{folder}/local_cpulist": "0-3",
            f"{folder}/driver": pathlib.Path(f"../../drivers/{driver}")}


@pytest.fixture
def server(patient):
    """Eight cores on two NUMA nodes, with a NIC that is ready for DPDK."""
    patient.configure(**ON_PCI)
    patient.fake_sysfs({
        "devices/system/cpu/online": "0-7",
        "devices/system/cpu/isolated": "2-3,6",
        "devices/system/cpu/cpu6/node1": "",
        f"{HUGE_PAGES}/nr_hugepages": 512,
        f"{HUGE_PAGES}/free_hugepages": 512,
        f"bus/pci/devices/{NIC}/iommu_group/devices/{NIC}": "",
        **pci_function(NIC, "vfio-pci"),
    })
    return patient


def test_it_changes_nothing(patient):
    def state():
        return (patient.host.run("sh", "-ec", "ip -d link; ip -4 address; ss -ltu; ethtool -k eth0; "
                                 "sysctl -a -r '^net.ipv[46].(conf|ip_local)' 2>/dev/null"),
                {path: path.stat().st_ctime_ns for path in [patient.folder, *patient.folder.rglob("*")]})

    patient.host.ip("address add 198.51.100.7/24 dev eth0")
    patient.configure(metrics={"listen": "127.0.0.1:9464"}, media={"port_range": [40000, 50000]})
    before = state()
    done = patient.doctor()
    assert state() == before
    assert done.returncode != 0 and done.stderr.endswith("problems that would stop the relay: 1\n")
    assert ("problem  device       eth0 has the address 198.51.100.7, so the host may be using it\n"
            "                 fix: ip address flush dev eth0") in done.stdout


def test_the_relay_starts_after_the_fix_and_is_not_in_its_own_way(patient):
    patient.host.ip("address add 198.51.100.7/24 dev eth0")
    settings = {"interface": [ACCESS], "metrics": {"listen": "127.0.0.1:9464"},
                "ng": {"listen": "127.0.0.1:2223"}}
    with Relay(patient.host, settings) as relay:
        patient.config = relay.config
        patient.cure("problem", "device", "198.51.100.7", "ip address flush dev eth0")
        assert patient.doctor().returncode == 0
        relay.start()
        done = patient.doctor()
        assert done.returncode == 0 and "the dataplane may open" in done.stdout


def test_a_wrong_configuration_is_one_line(patient):
    patient.configure(dataplane={"huge_page": True})
    done = patient.doctor()
    assert done.returncode != 0 and done.stdout == ""
    assert done.stderr.count("\n") == 1 and "mcrelay.toml:5" in done.stderr and "huge_pages" in done.stderr


@pytest.mark.parametrize("settings, check, message, fix", [
    ({"interface": [{**ACCESS, "device": "eth7"}]}, "device", "no Ethernet interface eth7", "ip link"),
    ({"interface": [{**ACCESS, "device": "lo"}]}, "device", "no Ethernet interface lo", "ip link"),
    ({"interface": [{**ACCESS, "device": "net_af_xdp0,iface=eth7,queue_count=1"}]},
     "device", "no Ethernet interface eth7", "ip link"),
    ({"interface": [{**ACCESS, "device": "ff:1f.7"}]}, "device", "network device 0000:ff:1f.7", "--status"),
    ({"interface": [{**ACCESS, "device": "ff:1f.7"}]}, "huge_pages", "needs huge pages", "huge_pages = true"),
    ({"dataplane": {"cores": [1000]}}, "cores", "has 1000", "dataplane.cores"),
    ({"metrics": {"listen": "198.51.100.9:9464"}}, "port", "Cannot assign", "metrics.listen"),
    ({"state_dir": "/dev/null"}, "state_dir", "not a folder", "state_dir"),
    ({"msrp": {"certificate": "/dev/zero"}}, "certificate", "cannot read", "msrp.certificate"),
    ({"msrp": {"ca": "/dev/null"}}, "certificate", "cannot read", "msrp.ca"),
])
def test_some_problems_lie_in_the_configuration(patient, settings, check, message, fix):
    patient.configure(**settings)
    assert patient.expect("problem", check, message, fix)["fix"].startswith(f"editor {patient.config}  # ")


def test_the_host_interface_needs_a_free_name(patient):
    patient.host.ip("link add access type bridge")
    patient.expect("problem", "name", "called access exists", "another name")


def test_folders_are_made_and_closed(patient):
    patient.cure("warning", "state_dir", "No such file", "install -d")
    (patient.folder / "the state_dir").chmod(0o2775)
    patient.cure("warning", "state_dir", "anyone may look", "chmod o=")
    (patient.folder / "the state_dir").chmod(0o777)
    patient.expect("problem", "state_dir", "anyone may write", "a folder of its own")


def test_the_media_ports_are_kept_from_the_kernel(patient):
    patient.configure(media={"port_range": [40000, 50000]})
    patient.host.set_sysctl("ipv4/ip_local_reserved_ports", 8080)
    patient.cure("warning", "port_range", "40000-50000", "ip_local_reserved_ports=8080,40000-50000")


def test_the_fix_for_a_taken_port_names_its_holder(patient):
    patient.configure(ng={"listen": "127.0.0.1:2223"})
    with patient.host.socket(socket.AF_INET, socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 2223))
        finding = patient.expect("problem", "port", "127.0.0.1:2223 (ng.listen) is in use", "ss ")
        assert "pid=" in patient.host.run("sh", "-ec", finding["fix"])
    assert patient.findings("port") == []


def test_a_low_port_needs_a_capability_that_mcrelayds_unit_lacks(patient):
    patient.configure(ng={"listen": "127.0.0.1:223"})
    finding = patient.expect("warning", "port", "(ng.listen) needs CAP_NET_BIND_SERVICE", "mcrelayd.service")
    # The fix goes into a folder that only this command sees.
    script = f"mount -t tmpfs tmpfs /etc/systemd\n{finding['fix']}\n" + '"$@"'
    cured = patient.host.run("unshare", "-m", "sh", "-ec", script, "sh", str(PROGRAMS["mcrelayctl"]),
                             "doctor", "--config", str(patient.config))
    assert "(ng.listen) is free" in cured and "CAP_NET_BIND_SERVICE" not in cured


def test_a_certificate_needs_its_own_private_key(patient):
    own, other = Certificate(patient.folder, "own"), Certificate(patient.folder, "other")
    patient.configure(msrp={"certificate": str(own.path), "private_key": str(other.key)})
    patient.expect("problem", "certificate", "holds no unencrypted key", "msrp.private_key")

    patient.configure(msrp={"certificate": str(own.path), "private_key": str(own.key)})
    patient.expect("warning", "certificate", "expires within 30 days", "msrp.certificate")
    own.key.chmod(0o644)
    patient.cure("warning", "private_key", "anyone may read", "chmod o=")


def test_a_prepared_server_passes(server):
    passed = {each["check"] for each in json.loads(server.doctor("--json").stdout) if each["result"] == "ok"}
    assert passed >= {"isolation", "huge_pages", "memlock", "device", "iommu", "numa"}


def test_a_nic_is_taken_from_its_driver_unless_the_host_uses_it(server):
    server.fake_sysfs({**pci_function(NIC, "i40e"), f"devices/pci0000:3a/{NIC}/net/eth0": "",
                       "class/net/eth0": pathlib.Path(f"../../devices/pci0000:3a/{NIC}/net/eth0")})
    server.expect("problem", "device", "bound to i40e", f"driverctl set-override {NIC} vfio-pci")
    server.host.ip("address add 198.51.100.7/24 dev eth0")
    server.expect("problem", "device", "has an address on it as eth0", "name another device")


def test_vfio_needs_an_iommu_group_to_itself(server):
    group = f"bus/pci/devices/{NIC}/iommu_group"
    server.fake_sysfs({f"{group}/devices/{NEIGHBOUR}": "", **pci_function(NEIGHBOUR, "i40e")})
    server.expect("problem", "iommu", f"with {NEIGHBOUR}, which i40e", f"set-override {NEIGHBOUR} vfio-pci")
    (server.sys / group).rename(server.sys / "gone")
    server.expect("problem", "iommu", "behind no IOMMU", "intel_iommu=on")
    server.fake_sysfs(pci_function(NIC, "mlx5_core"))
    assert server.findings("iommu") == server.findings("device") == []


def test_the_fix_reserves_enough_huge_pages_beside_those_of_others(server):
    server.fake_sysfs({f"{HUGE_PAGES}/free_hugepages": 2})
    fix = server.expect("problem", "huge_pages", "node 0 has 4 MiB", f"/sys/{HUGE_PAGES}/nr_hugepages")["fix"]
    pages = int(fix.split("'")[1].split()[-1])
    server.fake_sysfs({f"{HUGE_PAGES}/nr_hugepages": pages, f"{HUGE_PAGES}/free_hugepages": pages - 510})
    assert server.findings("huge_pages") == []


@pytest.mark.parametrize("cores, check, message, fix", [
    ([0], "isolation", "core 0", "leave 0 out"),
    ([1, 2], "isolation", "other programs", "isolcpus=1,2 "),
    ([6], "numa", "is on node 0, and core 6 on node 1", "from 0-3"),
])
def test_workers_want_isolated_cores_near_the_nic(server, cores, check, message, fix):
    server.configure(**{**ON_PCI, "dataplane": {"cores": cores}})
    server.expect("warning", check, message, fix)
