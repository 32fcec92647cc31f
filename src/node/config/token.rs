//! An AES key in a PKCS#11 token. It wraps the stores' keys, and never leaves.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock, PoisonError};

use cryptoki::context::{CInitializeArgs, CInitializeFlags, Pkcs11};
use cryptoki::error::{Error, RvError};
use cryptoki::mechanism::Mechanism;
use cryptoki::object::{Attribute, KeyType, ObjectClass, ObjectHandle};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::Slot;
use cryptoki::types::AuthPin;

use crate::bits::WipedBytes;
use crate::node::NodeError;
use crate::store::Wrapper;

pub(super) struct Token {
    /// A login is for the whole process, so one session is open at a time.
    module: Mutex<Pkcs11>,
    token: String,
    key: String,
    pin: AuthPin,
    /// A refused PIN is not tried again, since that would lock the token.
    refusal: OnceLock<String>,
}

impl Token {
    /// A wrong PIN is a wrong setting, so that a service manager does not try it until the token locks.
    pub(super) fn open(path: &Path, token: &str, key: &str, pin: &[u8]) -> Result<Self, NodeError> {
        let pin =
            str::from_utf8(pin).map_err(|_| NodeError::Config("the PIN is not text".into()))?;
        let module = Pkcs11::new(trusted(path)?).map_err(NodeError::in_file(path))?;
        module
            .initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK))
            .map_err(NodeError::cannot(format!("start {}", path.display())))?;
        let pin = AuthPin::from(pin.trim_end_matches(['\r', '\n']));
        let opened = Self {
            module: module.clone().into(),
            token: token.into(),
            key: key.into(),
            pin,
            refusal: OnceLock::new(),
        };
        opened.slot(&module).map_err(NodeError::System)?;
        opened.wrap_checked(&[0; 16], &[0; 32]).map_err(NodeError::Config)?;
        Ok(opened)
    }

    fn slot(&self, module: &Pkcs11) -> Result<Slot, String> {
        let is_it =
            |slot: &Slot| module.get_token_info(*slot).is_ok_and(|info| info.label() == self.token);
        let slots = module.get_slots_with_token().map_err(|error| self.fault(error))?;
        slots.into_iter().find(is_it).ok_or_else(|| self.fault("it is not there"))
    }

    fn log_in(&self, module: &Pkcs11, slot: Slot) -> Result<(Session, ObjectHandle), String> {
        self.refusal.get().cloned().map_or(Ok(()), Err)?;
        let session = module.open_ro_session(slot).map_err(|error| self.fault(error))?;
        session.login(UserType::User, Some(&self.pin)).map_err(|error| match error {
            Error::Pkcs11(RvError::PinIncorrect | RvError::PinLocked, _) => self
                .refusal
                .get_or_init(|| self.fault("it refuses the PIN: mend pin_file, and restart"))
                .clone(),
            _ => self.fault(error),
        })?;
        let wanted = [
            Attribute::Class(ObjectClass::SECRET_KEY),
            Attribute::KeyType(KeyType::AES),
            Attribute::Label(self.key.clone().into()),
        ];
        match session.find_objects(&wanted).map_err(|error| self.fault(error))?[..] {
            [key] => Ok((session, key)),
            ref keys => Err(self.fault(format!(
                "it has {} AES keys with the label {:?}, and must have one",
                keys.len(),
                self.key
            ))),
        }
    }

    fn with_key(
        &self,
        work: impl FnOnce(&Session, ObjectHandle) -> cryptoki::error::Result<Vec<u8>>,
    ) -> Result<WipedBytes, String> {
        let module = self.module.lock().unwrap_or_else(PoisonError::into_inner);
        let (session, key) = self.log_in(&module, self.slot(&module)?)?;
        work(&session, key).map(WipedBytes::from).map_err(|error| self.fault(error))
    }

    fn fault(&self, cause: impl std::fmt::Display) -> String {
        format!("the token {:?}: {cause}", self.token)
    }
}

/// Root loads no code that another user could have written, although that user owns the configuration.
fn trusted(module: &Path) -> Result<PathBuf, NodeError> {
    let found = module.canonicalize().map_err(NodeError::in_file(module))?;
    let is_roots =
        |path: &Path| path.metadata().is_ok_and(|meta| meta.uid() == 0 && meta.mode() & 0o022 == 0);
    if rustix::process::geteuid().is_root() && !found.ancestors().all(is_roots) {
        return Err(NodeError::in_file(module)(
            "root loads a module only if nobody else can write it, or a folder above it",
        ));
    }
    Ok(found)
}

/// Every token has CBC. The seal's own check shows a wrong key.
impl Wrapper for Token {
    fn wrap(&self, nonce: &[u8; 16], key: &[u8]) -> Result<WipedBytes, String> {
        self.with_key(|session, own| session.encrypt(&Mechanism::AesCbc(*nonce), own, key))
    }

    fn unwrap(&self, nonce: &[u8; 16], wrapped: &[u8]) -> Result<WipedBytes, String> {
        self.with_key(|session, own| session.decrypt(&Mechanism::AesCbc(*nonce), own, wrapped))
    }
}
