//! The forms, the operations and the shadow model. The fuzz target uses this module too.

pub mod forms;
pub mod op;
pub mod shadow;
