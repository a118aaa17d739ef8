//! Which interrupts a card's queues have, and which CPUs may take them.

use std::fs;
use std::path::Path;

use super::{Cpus, cpus, names, read};

/// What drivers put in the names of their queues' interrupts.
const QUEUE_WORDS: [&str; 5] = ["rx", "tx", "input", "output", "comp"];

#[derive(Debug, PartialEq)]
pub struct Irq {
    pub number: u32,
    /// Those that it is allowed. The kernel picks one anew whenever the card is reset, as attaching
    /// XDP does, and the one that it reports lags until the next interrupt.
    pub cpus: Cpus,
    /// False if the kernel keeps its placing to itself.
    pub is_movable: bool,
}

/// The interrupts of an interface, by `/sys` and `/proc` under `root`.
pub fn of(root: &Path, interface: &str) -> Vec<Irq> {
    let mut device = root.join(format!("sys/class/net/{interface}/device"));
    // A virtio device sits on a PCI function, which has the interrupts.
    if read(device.join("modalias")).starts_with("virtio:") {
        device.push("..");
    }
    let vectors: Vec<String> = names(device.join("msi_irqs")).collect();
    let is_card = device.exists();
    let mut found = Vec::new();
    for number in names(root.join("proc/irq")).filter(|_| is_card) {
        let folder = root.join("proc/irq").join(&number);
        // Each handler has a folder there. Without MSI, it bears the interface's name.
        let handlers: Vec<String> = names(&folder).filter(|it| folder.join(it).is_dir()).collect();
        let is_ours = |handler: &String| vectors.contains(&number) || handler == interface;
        let (Some(handler), Ok(number)) = (handlers.into_iter().find(is_ours), number.parse())
        else {
            continue;
        };
        let allowed = folder.join("smp_affinity_list");
        let irq = Irq {
            number,
            cpus: cpus(&read(&allowed)),
            is_movable: fs::metadata(allowed).is_ok_and(|it| !it.permissions().readonly()),
        };
        let role = handler.replace(interface, "").to_lowercase();
        found.push((QUEUE_WORDS.iter().any(|word| role.contains(word)), irq));
    }
    // The others tell of the link, and are rare.
    let has_queues = found.iter().any(|(is_queue, _)| *is_queue);
    found.retain(|(is_queue, _)| *is_queue || !has_queues);
    found.sort_by_key(|(_, irq)| irq.number);
    found.into_iter().map(|(_, irq)| irq).collect()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn the_interrupts_of_a_cards_queues_are_found_on_pci_virtio_and_a_platform_bus() {
        let root = tempfile::tempdir().unwrap();
        let write = |path: String, text: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        for (interface, device, bus) in
            [("igb0", "a", "pci:"), ("eth0", "b/virtio2", "virtio:"), ("end0", "c", "of:")]
        {
            write(format!("sys/{device}/modalias"), bus);
            write(format!("sys/class/net/{interface}/mtu"), "1500");
            let link = root.path().join(format!("sys/class/net/{interface}/device"));
            symlink(root.path().join("sys").join(device), link).unwrap();
        }
        for (number, function, handler, allowed) in [
            (30, "a", "igb0", "1"),
            (31, "a", "igb0-TxRx-0", "2"),
            (37, "b", "virtio2-config", "0"),
            (38, "b", "virtio2-input.0", "1"),
            (39, "b", "virtio2-output.0", "0"),
            (50, "none", "end0", "0-2\n"),
        ] {
            write(format!("sys/{function}/msi_irqs/{number}"), "msix");
            write(format!("proc/irq/{number}/{handler}/threaded"), "0");
            write(format!("proc/irq/{number}/effective_affinity_list"), "3");
            write(format!("proc/irq/{number}/smp_affinity_list"), allowed);
        }
        let managed = root.path().join("proc/irq/39/smp_affinity_list");
        fs::set_permissions(managed, fs::Permissions::from_mode(0o444)).unwrap();

        let irq = |number, list, is_movable| Irq { number, cpus: cpus(list), is_movable };
        assert_eq!(of(root.path(), "igb0"), [irq(31, "2", true)]);
        assert_eq!(of(root.path(), "eth0"), [irq(38, "1", true), irq(39, "0", false)]);
        assert_eq!(of(root.path(), "end0"), [irq(50, "0-2", true)]);
        assert_eq!(of(root.path(), "veth0"), []);
    }
}
