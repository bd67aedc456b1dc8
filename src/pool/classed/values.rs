//! Putting values into a pool, for as long as it lives.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::ClassedPool;
use crate::block::unlikely;
use crate::pool::backing::Backing;
use crate::pool::exclusion::Exclusion;
use crate::route::{Interface, RawAlloc, Zeroing};

/// Expands to methods, inside an `impl` that has `lasting_memory` as `ClassedPool` does.
macro_rules! value_methods {
    () => {
        /// Moves `value` into the pool, where it stays until the pool is reset or dropped.
        /// **Its destructor never runs**, so whatever it owns outside the pool is leaked.
        ///
        /// # Panics
        /// Where [`try_alloc_value`](Self::try_alloc_value) fails.
        #[inline]
        #[track_caller]
        pub fn alloc_value<T>(&self, value: T) -> &mut T {
            let Ok(placed) = self.try_alloc_value(value) else {
                panic!("{}", $crate::pool::Exhausted)
            };
            placed
        }

        /// Copies `text` into the pool, where it stays until the pool is reset or dropped.
        ///
        /// # Panics
        /// Where [`try_alloc_str`](Self::try_alloc_str) fails.
        #[inline]
        #[track_caller]
        pub fn alloc_str(&self, text: &str) -> &mut str {
            let Ok(placed) = self.try_alloc_str(text) else {
                panic!("{}", $crate::pool::Exhausted)
            };
            placed
        }

        /// Clones `items` into the pool, where they stay until the pool is reset or dropped.
        /// **Their destructors never run**, so whatever they own outside the pool is leaked.
        ///
        /// # Panics
        /// Where [`try_alloc_slice`](Self::try_alloc_slice) fails.
        #[inline]
        #[track_caller]
        pub fn alloc_slice<T: Clone>(&self, items: &[T]) -> &mut [T] {
            let Ok(placed) = self.try_alloc_slice(items) else {
                panic!("{}", $crate::pool::Exhausted)
            };
            placed
        }

        /// [`alloc_value`](Self::alloc_value), for a pool that may be full.
        ///
        /// # Errors
        /// The value itself, if the pool has no room under its limit, or its backing refuses.
        #[inline]
        #[expect(clippy::mut_from_ref, reason = "each call has a new block")]
        pub fn try_alloc_value<T>(&self, value: T) -> Result<&mut T, T> {
            let layout = core::alloc::Layout::new::<T>();
            let Some(start) = self.lasting_memory(layout) else { return Err(value) };
            // SAFETY: the memory fits a `T`, and is ours for as long as the pool is borrowed.
            Ok(unsafe { start.cast::<core::mem::MaybeUninit<T>>().as_mut() }.write(value))
        }

        /// [`alloc_str`](Self::alloc_str), for a pool that may be full.
        ///
        /// # Errors
        /// If the pool has no room under its limit, or its backing refuses.
        #[inline]
        #[expect(clippy::mut_from_ref, reason = "each call has a new block")]
        pub fn try_alloc_str(&self, text: &str) -> Result<&mut str, $crate::pool::Exhausted> {
            let bytes = self.lasting_slice(text.len())?.write_copy_of_slice(text.as_bytes());
            // SAFETY: the bytes are a copy of a `str`.
            Ok(unsafe { core::str::from_utf8_unchecked_mut(bytes) })
        }

        /// [`alloc_slice`](Self::alloc_slice), for a pool that may be full.
        ///
        /// # Errors
        /// If the pool has no room under its limit, or its backing refuses.
        #[inline]
        pub fn try_alloc_slice<T: Clone>(
            &self,
            items: &[T],
        ) -> Result<&mut [T], $crate::pool::Exhausted> {
            Ok(self.lasting_slice(items.len())?.write_clone_of_slice(items))
        }

        #[inline]
        #[expect(clippy::mut_from_ref, reason = "each call has a new block")]
        fn lasting_slice<T>(
            &self,
            len: usize,
        ) -> Result<&mut [core::mem::MaybeUninit<T>], $crate::pool::Exhausted> {
            let layout = core::alloc::Layout::array::<T>(len).ok();
            let start = layout.and_then(|layout| self.lasting_memory(layout));
            let start = start.ok_or($crate::pool::Exhausted)?.cast();
            // SAFETY: the memory fits so many, and is ours for as long as the pool is borrowed.
            Ok(unsafe { core::ptr::NonNull::slice_from_raw_parts(start, len).as_mut() })
        }
    };
}

#[cfg(feature = "std")]
pub(crate) use value_methods;

/// Values that last as long as the pool. They may point at one another, even in a cycle:
///
/// ```
/// use std::cell::Cell;
///
/// struct Node<'pool> {
///     name: &'pool str,
///     next: Cell<Option<&'pool Node<'pool>>>,
/// }
///
/// let pool = blockpool::Pool::new();
/// let hen = &*pool.alloc_value(Node { name: pool.alloc_str("hen"), next: Cell::new(None) });
/// let egg = pool.alloc_value(Node { name: pool.alloc_str("egg"), next: Cell::new(Some(hen)) });
/// hen.next.set(Some(egg));
/// assert_eq!(hen.next.get().and_then(|egg| egg.next.get()).unwrap().name, "hen");
/// ```
///
/// None survives a reset:
///
/// ```compile_fail,E0502
/// let mut pool = blockpool::Pool::new();
/// let text = pool.alloc_str("stale");
/// pool.reset();
/// println!("{text}");
/// ```
impl<P: Exclusion, B: Backing> ClassedPool<P, B> {
    value_methods!();

    /// Memory for the layout, which only a reset or a drop of the pool frees.
    #[inline]
    fn lasting_memory(&self, layout: Layout) -> Option<NonNull<u8>> {
        // SAFETY: the size is not zero.
        let cached = || unsafe { self.allocate_fast(layout, Zeroing::Uninitialised, VIA) };
        if let Some(memory) = (layout.size() > 0).then(cached).flatten() {
            return Some(memory.cast());
        }
        unlikely();
        self.lasting_memory_from(self, layout)
    }

    /// `lasting_memory`, from this pool or from a wrapper around it.
    pub(crate) fn lasting_memory_from(
        &self,
        front: &impl RawAlloc,
        layout: Layout,
    ) -> Option<NonNull<u8>> {
        if layout.size() == 0 {
            return NonNull::new(core::ptr::without_provenance_mut(layout.align()));
        }
        // SAFETY: the size is not zero.
        let start = unsafe { front.allocate(layout, Zeroing::Uninitialised, VIA) }?.cast();
        if !self.owns(start.as_ptr()) {
            self.backing.free_on_drop(start.addr().get());
        }
        Some(start)
    }
}

const VIA: Interface = Interface::Allocator;
