//! The public methods that all plain allocators share.

/// Expands to methods, inside an `impl` of a type that is `Pooled`.
macro_rules! inspection_methods {
    () => {
        /// What the allocator holds and has done.
        pub fn stats(&self) -> $crate::report::Stats {
            self.snapshot()
        }

        /// Whether `ptr` points into the pool's memory, allocated or not. Any address may be asked
        /// about. A block that was forwarded to the fallback is not in the pool's memory.
        pub fn owns(&self, ptr: *const u8) -> bool {
            self.contains(ptr.addr())
        }

        /// Chooses what happens when a free is rejected. By default it is only counted.
        pub fn set_on_misuse(&self, action: $crate::report::OnMisuse) {
            self.ledger().set_on_misuse(action);
        }

        /// Succeeds and does nothing: only the debugging form has fenceposts.
        pub fn check_fenceposts(&self) -> Result<(), $crate::report::Findings> {
            Ok(())
        }

        /// Succeeds and does nothing: only the debugging form fills free memory.
        pub fn check_free_space(&self) -> Result<(), $crate::report::Findings> {
            Ok(())
        }

        /// Checks that no block is live.
        ///
        /// # Errors
        /// One report for them all, with no address: only the debugging form can list them.
        pub fn check_leaks(&self) -> Result<(), $crate::report::Findings> {
            $crate::report::Findings::unless_empty(&self.stats())
        }
    };
}

pub(crate) use inspection_methods;
