//! The owner of a value in a `TypedPool`.

use core::borrow::{Borrow, BorrowMut};
use core::cmp::Ordering;
use core::fmt;
use core::hash::{Hash, Hasher};
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ops::{Deref, DerefMut};
use core::ptr::{self, NonNull};

use crate::pool::backing::{Backing, System};
use crate::pool::exclusion::Local;
use crate::pool::fixed::{FixedPool, Threading};

/// A value in a [`TypedPool`](crate::TypedPool). Like a `Box`, it owns the value, and dropping it
/// drops the value and frees its block, even if the value's destructor panics.
///
/// It can move to another thread if the value can, and the pool's policy is a shared one:
///
/// ```compile_fail,E0277
/// let pool = blockpool::TypedPool::new(1).unwrap();
/// let boxed = pool.alloc(1);
/// std::thread::scope(|scope| drop(scope.spawn(move || drop(boxed))));
/// ```
///
/// ```compile_fail,E0277
/// # use blockpool::{FixedOptions, Locked, TypedPool};
/// let pool = TypedPool::<_, Locked>::lazy(FixedOptions::of::<usize>(1));
/// let boxed = pool.alloc(std::rc::Rc::new(1));
/// std::thread::scope(|scope| drop(scope.spawn(move || drop(boxed))));
/// ```
///
/// Threads can share it if they can share the value:
///
/// ```compile_fail,E0277
/// # use blockpool::{FixedOptions, Locked, TypedPool};
/// let pool = TypedPool::<_, Locked>::lazy(FixedOptions::of::<u8>(1));
/// let boxed = pool.alloc(std::cell::Cell::new(1u8));
/// std::thread::scope(|scope| drop(scope.spawn(|| boxed.set(2))));
/// ```
///
/// What the value borrows must outlive the box:
///
/// ```compile_fail,E0597
/// let pool = blockpool::TypedPool::new(1).unwrap();
/// let boxed;
/// let text = String::new();
/// boxed = pool.alloc(&text);
/// ```
pub struct TypedBox<'pool, T, P: Threading = Local, B: Backing = System> {
    /// Invariant: the block holds a `T`, which the box owns.
    block: OwnedBlock<'pool, P, B>,
    value: PhantomData<T>,
}

/// Frees its block when it is dropped, which as a field it is even during a panic.
///
/// Invariant: `start` is a live block as `pool` returned it, and nothing else frees it.
struct OwnedBlock<'pool, P: Threading, B: Backing> {
    start: NonNull<u8>,
    pool: &'pool FixedPool<P, B>,
}

// SAFETY: any thread that may use the pool may free the block.
unsafe impl<P: Threading, B: Backing> Send for OwnedBlock<'_, P, B> where FixedPool<P, B>: Sync {}
// SAFETY: a shared reference never reaches the pool.
unsafe impl<P: Threading, B: Backing> Sync for OwnedBlock<'_, P, B> {}

impl<P: Threading, B: Backing> Drop for OwnedBlock<'_, P, B> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the struct's invariant.
        unsafe { self.pool.free_live_block(self.start) };
    }
}

impl<'pool, T, P: Threading, B: Backing> TypedBox<'pool, T, P, B> {
    /// # Safety
    /// The caller gives up `start`, which is a live block of `pool` that fits a `T`.
    #[inline]
    pub(super) unsafe fn new(value: T, start: NonNull<u8>, pool: &'pool FixedPool<P, B>) -> Self {
        // SAFETY: passed on to the caller.
        unsafe { start.cast().write(value) };
        Self { block: OwnedBlock { start, pool }, value: PhantomData }
    }

    #[inline]
    fn place(&self) -> NonNull<T> {
        self.block.start.cast()
    }

    /// Takes the value out, and frees its block.
    #[inline]
    pub fn into_inner(this: Self) -> T {
        let this = ManuallyDrop::new(this);
        // SAFETY: the box is not dropped, so each part is moved out once. The value goes first.
        unsafe {
            let _block = ptr::read(&this.block);
            this.place().read()
        }
    }

    /// Leaves the value in the pool until that is [reset](crate::TypedPool::reset) or dropped. Its
    /// destructor never runs.
    #[inline]
    pub fn leak(this: Self) -> &'pool mut T {
        // SAFETY: the block is never freed, and both a reset and a drop must wait for the borrow.
        unsafe { ManuallyDrop::new(this).place().as_mut() }
    }
}

impl<T, P: Threading, B: Backing> Drop for TypedBox<'_, T, P, B> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the box owns the value.
        unsafe { self.place().drop_in_place() };
    }
}

impl<T, P: Threading, B: Backing> Deref for TypedBox<'_, T, P, B> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the box owns the value.
        unsafe { self.place().as_ref() }
    }
}

impl<T, P: Threading, B: Backing> DerefMut for TypedBox<'_, T, P, B> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the box owns the value.
        unsafe { self.place().as_mut() }
    }
}

/// Moving the box does not move the value.
impl<T, P: Threading, B: Backing> Unpin for TypedBox<'_, T, P, B> {}

/// Implements each trait as the value does, if it has the bound in brackets.
macro_rules! like_the_value {
    ($([$($bound:path)?] $trait:path { $($method:item)* })*) => {$(
        impl<T $(: $bound)?, P: Threading, B: Backing> $trait for TypedBox<'_, T, P, B> {
            $($method)*
        }
    )*};
}

like_the_value! {
    [] AsRef<T> { fn as_ref(&self) -> &T { self } }
    [] AsMut<T> { fn as_mut(&mut self) -> &mut T { self } }
    [] Borrow<T> { fn borrow(&self) -> &T { self } }
    [] BorrowMut<T> { fn borrow_mut(&mut self) -> &mut T { self } }
    [PartialEq] PartialEq { fn eq(&self, other: &Self) -> bool { T::eq(self, other) } }
    [Eq] Eq {}
    [PartialOrd] PartialOrd {
        fn partial_cmp(&self, other: &Self) -> Option<Ordering> { T::partial_cmp(self, other) }
    }
    [Ord] Ord { fn cmp(&self, other: &Self) -> Ordering { T::cmp(self, other) } }
    [Hash] Hash { fn hash<H: Hasher>(&self, state: &mut H) { T::hash(self, state) } }
    [fmt::Debug] fmt::Debug {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result { T::fmt(self, f) }
    }
    [fmt::Display] fmt::Display {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result { T::fmt(self, f) }
    }
    [] fmt::Pointer {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result { fmt::Pointer::fmt(&self.place(), f) }
    }
}
