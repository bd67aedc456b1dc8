//! The files whose code is loaded, with which a reader can name addresses by itself.

use core::ops::Range;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::string::String;
use std::vec::Vec;
use std::{format, vec};

/// An executable segment of the program or of a shared library.
#[derive(Clone)]
pub(super) struct Mapping {
    pub(super) addresses: Range<usize>,
    /// Where in the file the segment starts.
    pub(super) file_offset: usize,
    /// What the loader added to the file's own addresses.
    pub(super) bias: usize,
    pub(super) file: String,
    /// It is empty if the file has none.
    build_id: Vec<u8>,
    /// Where in the file that is.
    build_id_offset: u64,
}

impl Mapping {
    /// In hexadecimal.
    pub(super) fn build_id(&self) -> String {
        self.build_id.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// Whether its path now leads to another build. Without a build ID there is no telling.
    pub(super) fn is_replaced(&self) -> bool {
        let Ok(mut file) = File::open(&self.file) else { return false };
        let mut found = vec![0; self.build_id.len()];
        let read = file.seek(SeekFrom::Start(self.build_id_offset));
        read.and_then(|_| file.read_exact(&mut found)).is_err() || found != self.build_id
    }

    /// An address in the form that `addr2line` takes, which is the same in every run.
    pub(super) fn describe(&self, address: usize) -> String {
        let name = self.file.rsplit('/').next().unwrap_or_default();
        format!("{name}+{:#x}", address.wrapping_sub(self.bias))
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn of_this_process() -> Vec<Mapping> {
    Vec::new()
}

#[cfg(target_os = "linux")]
pub(super) use elf::of_this_process;

#[cfg(target_os = "linux")]
mod elf {
    use core::ffi::{CStr, c_int, c_void};
    use core::{ptr, slice};
    use std::sync::OnceLock;

    use super::{Mapping, Range, String, Vec};

    /// The path that the program had when it was first asked for, which is the one that the
    /// `backtrace` crate goes on reading.
    fn program() -> &'static str {
        static PATH: OnceLock<String> = OnceLock::new();
        PATH.get_or_init(|| {
            let path = std::env::current_exe().unwrap_or_default();
            path.to_string_lossy().trim_end_matches(" (deleted)").into()
        })
    }

    /// The program's own come first.
    pub(in super::super) fn of_this_process() -> Vec<Mapping> {
        let mut mappings = Vec::<Mapping>::new();
        // SAFETY: the callback is given the vector that it expects.
        unsafe { libc::dl_iterate_phdr(Some(add_file), (&raw mut mappings).cast()) };
        for unnamed in mappings.iter_mut().take_while(|mapping| mapping.file.is_empty()) {
            unnamed.file = program().into();
        }
        mappings
    }

    /// # Safety
    /// `file` is the loader's description of a loaded file, and `mappings` is a `Vec<Mapping>`.
    unsafe extern "C" fn add_file(
        file: *mut libc::dl_phdr_info,
        _size: usize,
        mappings: *mut c_void,
    ) -> c_int {
        // SAFETY: the caller's promise. The loader's pointers are null or valid during the call.
        let (mappings, bias, name, segments) = unsafe {
            let libc::dl_phdr_info { dlpi_addr, dlpi_name, dlpi_phdr, dlpi_phnum, .. } = *file;
            if dlpi_phdr.is_null() {
                return 0;
            }
            let name = if dlpi_name.is_null() { c"" } else { CStr::from_ptr(dlpi_name) };
            let segments = slice::from_raw_parts(dlpi_phdr, dlpi_phnum.into());
            (&mut *mappings.cast::<Vec<Mapping>>(), dlpi_addr as usize, name, segments)
        };
        let of_type = |kind| {
            segments.iter().filter(move |segment| segment.p_type == kind).map(|segment| {
                let start = bias.wrapping_add(segment.p_vaddr as usize);
                (segment, start..start.saturating_add(segment.p_memsz as usize))
            })
        };
        let build_id = of_type(libc::PT_NOTE).find_map(|(segment, notes)| {
            of_type(libc::PT_LOAD).find(|(load, range)| {
                load.p_flags & libc::PF_R != 0
                    && range.start <= notes.start
                    && notes.end <= range.end
            })?;
            // SAFETY: the notes lie in a readable segment, which stays loaded during the call.
            let notes = unsafe {
                slice::from_raw_parts(ptr::with_exposed_provenance(notes.start), notes.len())
            };
            let id = find_build_id(notes, (segment.p_align as usize).max(4))?;
            Some((segment.p_offset as usize + id.start, notes.get(id)?))
        });
        let (build_id_offset, build_id) = build_id.unwrap_or_default();
        let code = of_type(libc::PT_LOAD).filter(|(segment, _)| segment.p_flags & libc::PF_X != 0);
        mappings.extend(code.map(|(segment, addresses)| Mapping {
            addresses,
            file_offset: segment.p_offset as usize,
            bias,
            file: name.to_string_lossy().into_owned(),
            build_id: build_id.into(),
            build_id_offset: build_id_offset as u64,
        }));
        0
    }

    /// Each note is three words, which are two lengths and a type, and then a name and a value.
    fn find_build_id(all: &[u8], align: usize) -> Option<Range<usize>> {
        const NT_GNU_BUILD_ID: usize = 3;
        let mut notes = all;
        loop {
            let word =
                |at: usize| Some(u32::from_ne_bytes(*notes.get(at..)?.first_chunk()?) as usize);
            let name_end = word(0)?.checked_add(12)?;
            let value_start = name_end.checked_next_multiple_of(align)?;
            let value_end = value_start.checked_add(word(4)?)?;
            if word(8)? == NT_GNU_BUILD_ID && notes.get(12..name_end)? == b"GNU\0" {
                let passed = all.len() - notes.len();
                return Some(passed + value_start..passed.checked_add(value_end)?);
            }
            notes = notes.get(value_end.checked_next_multiple_of(align)?..)?;
        }
    }
}
