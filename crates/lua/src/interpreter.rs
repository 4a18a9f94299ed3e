//! Compiles scripts, keeps their images, and runs them.

#![allow(unsafe_code)]

use std::collections::HashMap;
use std::ffi::{CStr, c_int};
use std::{io, ptr};

use foldhash::fast::FixedState;

use crate::buffer::Buffer;
use crate::guard::{Halt, guarded};
use crate::heap::{Heap, Image};
use crate::host::{Host, Protocol};
use crate::libraries::{self, Run};
use crate::limits::{IMAGES_BYTES_MAX, compile_steps_max};
use crate::resp::Encoder;
use crate::script::{Digest, Flags, Script};
use crate::stack::{GLOBALS, Lua, Value};

const NAME: &CStr = c"@user_script";

/// In an image, the stack holds the handler of errors, the globals and the script's function.
const HANDLER: c_int = 1;

/// A run starts by comparing its text and copying its image.
const START_BYTES_PER_STEP: usize = 64;

/// So the scripts that 2²⁸ steps pay for can all be kept, and using them in turn does not compile them again and again.
const KEPT_BYTE_STEPS: u64 = (1 << 28) / IMAGES_BYTES_MAX as u64;

/// One call of a script.
pub struct Invocation<'a, W> {
    /// `KEYS`.
    pub keys: &'a [W],
    /// `ARGV`.
    pub arguments: &'a [W],
    /// How many steps it may take, of a few nanoseconds each. Afterwards, how many are left.
    pub steps: &'a mut u64,
}

/// Runs one script at a time. What it has run before makes no difference but to its speed.
pub struct Interpreter {
    heap: Heap,
    lua: Lua,
    /// With the libraries and no script.
    blank: Image,
    compiled: Vec<Kept>,
    places: HashMap<Digest, usize, FixedState>,
    compiled_bytes: usize,
    host_reply: Vec<u8>,
}

/// A script that is ready to run on the interpreter that has compiled it.
pub struct Compiled<'i> {
    interpreter: &'i mut Interpreter,
    place: usize,
    digest: Digest,
}

struct Kept {
    /// Two texts can have one digest.
    source: Box<[u8]>,
    flags: Flags,
    steps: u64,
    image: Image,
}

impl Interpreter {
    /// Maps the heaps of so many more interpreters now, so that [`new`](Self::new) cannot fail for them later.
    pub fn reserve(count: usize) -> io::Result<()> {
        Heap::reserve(count)
    }

    /// Fails if no heap is reserved, and the system has no addresses for one.
    pub fn new() -> io::Result<Self> {
        let (heap, mut lua) = (Heap::new()?, None);
        let built = guarded(&mut { u64::MAX }, &mut || {
            // SAFETY: the heap is empty, and every later use is guarded, and follows the `restore` of an image.
            let new = *lua.insert(unsafe { Lua::new(&heap) });
            libraries::open(new);
            new.push_copy(GLOBALS);
            new.push_field("tostring");
            new.push_function(1, describe_error);
            new.insert(HANDLER);
            // Or most runs would begin by moving the stack.
            new.reserve(64);
        });
        let lua = lua.filter(|_| built.is_ok()).expect("the libraries are within every bound");
        let (compiled, places, compiled_bytes, host_reply) = Default::default();
        Ok(Self { blank: heap.image(), heap, lua, compiled, places, compiled_bytes, host_reply })
    }

    /// Returns the script, or the text of an error reply. With that come the steps that compiling and keeping it
    /// count, whether or not that had to be done now, since this differs between replicas.
    pub fn compile(&mut self, script: Script<'_>) -> (Result<Compiled<'_>, Vec<u8>>, u64) {
        let mut steps = 0;
        match self.place_of(script, &mut steps) {
            Ok(place) => {
                let steps = self.compiled[place].steps;
                (Ok(Compiled { interpreter: self, place, digest: script.digest }), steps)
            }
            Err(text) => (Err(text), steps),
        }
    }

    /// Adds to `steps` if it compiles.
    fn place_of(&mut self, script: Script<'_>, steps: &mut u64) -> Result<usize, Vec<u8>> {
        if let Some(&place) = self.places.get(&script.digest)
            && *self.compiled[place].source == *script.source
        {
            return Ok(place);
        }
        let (flags, code) = script.split()?;
        let (allowed, mut left) = (compile_steps_max(code.len()), compile_steps_max(code.len()));
        let image = self.image_of(code, &mut left);
        *steps += allowed - left;
        let image = image
            .map_err(|why| [b"ERR Error compiling script (new function): ", &why[..]].concat())?;
        let bytes = image.len() + script.source.len();
        if self.compiled_bytes + bytes > IMAGES_BYTES_MAX {
            (self.compiled, self.places, self.compiled_bytes) = Default::default();
        }
        self.compiled_bytes += bytes;
        self.places.insert(script.digest, self.compiled.len());
        let steps = *steps + KEPT_BYTE_STEPS * bytes as u64;
        self.compiled.push(Kept { source: script.source.into(), flags, steps, image });
        Ok(self.compiled.len() - 1)
    }

    /// Goes by way of bytecode, which keeps the compiler's garbage out of the image.
    fn image_of(&mut self, code: &[u8], steps: &mut u64) -> Result<Image, Vec<u8>> {
        let mut bytecode = Vec::new();
        self.load(steps, |lua| {
            let is_valid = libraries::load_text(lua, code, NAME);
            if is_valid {
                lua.dump(&mut bytecode);
            }
            is_valid
        })?;
        self.load(steps, |lua| lua.load(&bytecode, NAME))
    }

    /// Has `push` load a function into a blank heap.
    fn load(
        &mut self,
        steps: &mut u64,
        mut push: impl FnMut(Lua) -> bool,
    ) -> Result<Image, Vec<u8>> {
        let (lua, mut error) = (self.lua, None);
        self.heap.restore(&self.blank);
        let ended = guarded(steps, &mut || {
            if !push(lua) {
                error = Some(lua.string(-1).unwrap_or_default().to_vec());
            }
        });
        let error = error.or_else(|| ended.err().map(|_| b"the script is too complex".into()));
        let image = error.map_or_else(|| Ok(self.heap.image()), Err);
        self.heap.release();
        image
    }
}

impl Compiled<'_> {
    /// What its first line says.
    pub fn flags(&self) -> Flags {
        self.interpreter.compiled[self.place].flags
    }

    /// Lends `take` the reply in RESP3, which may be an error. After a [`Halt`], undo what the host has done.
    pub fn run<W: AsRef<[u8]>, R>(
        self,
        call: Invocation<'_, W>,
        host: &mut dyn Host,
        take: impl FnOnce(&[u8]) -> R,
    ) -> Result<R, Halt> {
        let Interpreter { heap, lua, compiled, host_reply, .. } = self.interpreter;
        let (lua, Kept { source, image, .. }) = (*lua, &compiled[self.place]);
        heap.restore(image);
        let run = Run::new(host, self.digest, host_reply);
        let mut reply = ptr::from_ref(&[][..]);
        let ended = run.enter(|| {
            guarded(call.steps, &mut || {
                lua.spend((image.len() + source.len()) / START_BYTES_PER_STEP);
                let out = Buffer::with_capacity(lua, 64);
                let mut encoder = Encoder { lua, out, protocol: Protocol::Resp2 };
                execute(&mut encoder, &run, call.keys, call.arguments);
                reply = ptr::from_ref(&*encoder.out);
            })
        });
        // SAFETY: it is in the heap, which has not changed since.
        let ended = ended.map(|()| take(unsafe { &*reply }));
        heap.release();
        host_reply.clear();
        host_reply.shrink_to(64 << 10);
        ended
    }
}

fn execute<W: AsRef<[u8]>>(encoder: &mut Encoder, run: &Run<'_>, keys: &[W], arguments: &[W]) {
    let lua = encoder.lua;
    for (name, words) in [(b"KEYS", keys), (b"ARGV", arguments)] {
        lua.push_bytes(name);
        lua.push_table(words.len() as c_int, 0);
        for (index, word) in (1..).zip(words) {
            lua.push_bytes(word.as_ref());
            lua.set_item(-2, index);
        }
        lua.set(GLOBALS);
    }
    let has_failed = lua.try_call(0, 1, HANDLER) != 0;
    // Or it could empty a weak table whose length has been written.
    lua.stop_collector();
    encoder.protocol = run.protocol.get();
    match (has_failed, lua.value(-1)) {
        // The handler itself has failed.
        (true, Value::String(text)) => {
            let mut message = Buffer::new(lua);
            let parts = [b"ERR Error running script ", run.digest.as_bytes(), b", ", text];
            parts.into_iter().for_each(|part| message.extend(part));
            encoder.error(&message);
        }
        _ => encoder.value(0),
    }
}

/// Turns whatever a script has raised into an error reply that says where. Its upvalue is `tostring`.
fn describe_error(lua: Lua) -> c_int {
    let mut out = Buffer::new(lua);
    if let Value::Table = lua.value(1) {
        lua.push_field("err");
        out.extend(lua.string(-1).map_or(b"ERR unknown error", |text| lua.until_zero(text)));
    } else {
        lua.push_upvalue();
        lua.push_copy(1);
        lua.call(1, 1);
        out.extend(b"ERR ");
        out.extend(lua.until_zero(lua.string(-1).unwrap_or_default()));
    }
    if let Some(frame) =
        lua.frame(1).and_then(|it| if it.is_native { lua.frame(2) } else { Some(it) })
    {
        let digest = Run::with(|run| run.digest);
        let parts = [b" script: ", digest.as_bytes(), b", on ", frame.source];
        parts.into_iter().for_each(|part| out.extend(part));
        write!(out, ":{}.", frame.line);
    }
    out.finish();
    lua.wrap_as("err");
    1
}
