//! NFSv4.1 and 4.2. Sections are those of RFC 5661.

mod callbacks;
mod clients;
mod contents;
mod slots;
mod state;
