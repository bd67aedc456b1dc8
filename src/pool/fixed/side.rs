//! The side area of a lock-free pool's chunk.
//!
//! It has the chunk's `Numbering` and then a link for each block. In the first chunk the heads of
//! the stacks follow, and after those the directory, if the pool can grow. What one thread writes
//! is kept out of the cache lines that others read.

use core::alloc::Layout;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use super::chunks::{Descriptor, FixedChunk, Role};
use super::stripe::STRIPES;
use super::sync::{AtomicPtr, AtomicU32, AtomicU64};

pub(super) const TOP_BITS: usize = 31;
/// Links change places within groups of up to so many.
const GROUP: usize = 256;

/// A value that shares no cache line with what is before it, wherever it is.
#[repr(C)]
struct Apart<T> {
    gap: MaybeUninit<[u8; 56]>,
    value: T,
}

impl<T> Apart<T> {
    fn new(value: T) -> Self {
        Self { gap: MaybeUninit::uninit(), value }
    }
}

/// A head ends each 64 bytes. The first gap is a word short, which keeps a pool within the size that
/// is documented for a `Buffer`.
pub(super) type Heads = [AtomicU64; 8 * STRIPES - 1];

#[inline(always)]
pub(super) fn head(heads: &Heads, stripe: usize) -> &AtomicU64 {
    &heads[stripe % STRIPES * 8 + 6]
}

/// The later chunks, by the top bit of their ids.
type Directory = Apart<[AtomicPtr<Descriptor>; TOP_BITS]>;

#[derive(Clone, Copy)]
struct Numbering {
    first_id: u32,
    /// One less than the size of the chunk's groups of links.
    group_mask: u32,
}

#[inline(always)]
const fn heads_offset(capacity: usize) -> usize {
    (size_of::<Numbering>() + capacity * size_of::<AtomicU32>())
        .next_multiple_of(align_of::<Heads>())
}

/// `None` on overflow.
pub(super) fn bytes(capacity: usize, role: Role) -> Option<usize> {
    const { assert!(align_of::<Heads>() <= size_of::<Numbering>()) };
    Layout::array::<AtomicU32>(capacity).ok()?;
    Some(match role {
        Role::Later => heads_offset(capacity),
        Role::Only => heads_offset(capacity) + size_of::<Heads>() + SLACK,
        Role::First => heads_offset(capacity) + size_of::<Heads>() + SLACK + size_of::<Directory>(),
    })
}

/// Room to align the heads, where a descriptor is less aligned than they are.
const SLACK: usize = align_of::<Heads>().saturating_sub(align_of::<Descriptor>());

/// # Safety
/// The chunk has a side area of the `bytes` for this role, which is the caller's.
pub(super) unsafe fn format(chunk: FixedChunk, role: Role, first_id: u32, link: u32) {
    let group_mask = (1 << chunk.capacity.clamp(1, GROUP).ilog2()) - 1;
    // SAFETY: the side area has room for each of these.
    unsafe {
        chunk.side_area().cast().write(Numbering { first_id, group_mask });
        (0..chunk.capacity).for_each(|nth| links(chunk).add(nth).write(AtomicU32::new(link)));
        if role != Role::Later {
            heads(chunk).write(core::array::from_fn(|_| AtomicU64::default()));
        }
        if role == Role::First {
            let directory = Apart::new(core::array::from_fn(|_| AtomicPtr::default()));
            heads(chunk).add(1).cast::<Directory>().write(directory);
        }
    }
}

#[inline(always)]
fn numbering(chunk: FixedChunk) -> Numbering {
    // SAFETY: `format` wrote it, before the chunk was published.
    unsafe { chunk.side_area().cast().read() }
}

#[inline(always)]
pub(super) fn first_id(chunk: FixedChunk) -> u32 {
    numbering(chunk).first_id
}

#[inline(always)]
fn links(chunk: FixedChunk) -> NonNull<AtomicU32> {
    // SAFETY: the links follow the numbering.
    unsafe { chunk.side_area().add(size_of::<Numbering>()).cast() }
}

/// # Safety
/// The index is below the chunk's capacity. The reference does not outlast the chunk.
#[inline(always)]
pub(super) unsafe fn link<'a>(chunk: FixedChunk, index: usize) -> &'a AtomicU32 {
    // Neighbouring blocks go to different threads, so their links are put 17 apart, which is more
    // than a cache line. An odd factor gives each link of a whole group a place of its own.
    let mask = numbering(chunk).group_mask as usize;
    let spread = index & !mask | index.wrapping_mul(17) & mask;
    let nth = if index | mask < chunk.capacity { spread } else { index };
    // SAFETY: `nth` is below the capacity, and `format` wrote every link. They run backwards, which
    // puts those that are used first furthest from the descriptor.
    unsafe { links(chunk).add(chunk.capacity - 1 - nth).as_ref() }
}

/// # Safety
/// The chunk is a pool's first.
#[inline(always)]
pub(super) unsafe fn heads(first: FixedChunk) -> NonNull<Heads> {
    // SAFETY: `bytes` made room for the heads there, and for aligning them.
    unsafe {
        let place = first.side_area().add(heads_offset(first.capacity));
        place.add(place.addr().get().wrapping_neg() & SLACK).cast()
    }
}

/// Where the directory has the chunk of this id.
///
/// # Safety
/// The heads are those of a pool that can grow. The reference does not outlast the pool.
#[inline(always)]
pub(super) unsafe fn entry<'a>(heads: NonNull<Heads>, id: u32) -> &'a AtomicPtr<Descriptor> {
    // SAFETY: `format` wrote the directory after the heads.
    let directory = unsafe { heads.add(1).cast::<Directory>().as_ref() };
    &directory.value[((id | 1).ilog2() as usize).min(TOP_BITS - 1)]
}
