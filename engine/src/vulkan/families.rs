//! Chooses queue families from a device's description of them.

use ash::vk;

type Flags = vk::QueueFlags;

/// The first of those with the most compute queues. All tiles come from it.
pub(super) fn compute_family(families: &[vk::QueueFamilyProperties]) -> Option<usize> {
    let computes = |number: &usize| families[*number].queue_flags.contains(Flags::COMPUTE);
    (0..families.len()).rev().filter(computes).max_by_key(|&number| families[number].queue_count)
}

/// The first that can only copy, and so stands for a copy engine. Those for video can copy too, on engines
/// that are not made for it.
pub(super) fn transfer_family(families: &[vk::QueueFamilyProperties]) -> Option<usize> {
    let incidental = Flags::SPARSE_BINDING | Flags::PROTECTED;
    families.iter().position(|family| family.queue_flags & !incidental == Flags::TRANSFER)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each family is its queues and letters for its flags: graphics, compute, transfer, sparse and video.
    fn choice(families: &[(u32, &str)]) -> (Option<usize>, Option<usize>) {
        let flag = |letter| match letter {
            'g' => Flags::GRAPHICS,
            'c' => Flags::COMPUTE,
            't' => Flags::TRANSFER,
            's' => Flags::SPARSE_BINDING,
            _ => Flags::VIDEO_DECODE_KHR,
        };
        let describe = |&(queue_count, letters): &(u32, &str)| vk::QueueFamilyProperties {
            queue_count,
            queue_flags: letters.chars().map(flag).fold(Flags::empty(), |all, one| all | one),
            ..Default::default()
        };
        let families: Vec<_> = families.iter().map(describe).collect();
        (compute_family(&families), transfer_family(&families))
    }

    #[test]
    fn a_copy_engine_is_found_among_other_families() {
        assert_eq!(choice(&[(16, "gcts"), (2, "ts"), (8, "cts"), (1, "tsv")]), (Some(0), Some(1)));
        assert_eq!(choice(&[(1, "gcts"), (4, "cts"), (1, "tv"), (1, "s"), (2, "t")]), (Some(1), Some(4)));
    }

    #[test]
    fn no_other_family_stands_in_for_one() {
        assert_eq!(choice(&[(1, "gct"), (1, "gct"), (1, "tv"), (1, "s")]), (Some(0), None));
        assert_eq!(choice(&[(1, "gt")]), (None, None));
    }
}
