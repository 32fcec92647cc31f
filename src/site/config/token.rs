//! An AES key in a PKCS#11 token. It wraps the stores' keys, and never leaves.
//!
//! The module is started for each use and finalised after it, so none of its threads or sessions
//! is left however the process ends.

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

use crate::NodeError;
use qdistill_core::bits::WipedBytes;
use qdistill_link::store::{WrapError, Wrapper};

/// A module's start and a login are for the whole process, so tokens are used one at a time.
static TURN: Mutex<()> = Mutex::new(());

/// A PKCS#11 module, and the token and key that are used through it.
pub(super) struct Token {
    module: Pkcs11,
    token: String,
    key: String,
    pin: AuthPin,
    /// A refused PIN is not tried again, since that would lock the token.
    refusal: OnceLock<String>,
}

impl Token {
    /// Opens the token, and checks that its key works. Only a fault that cannot mend itself is
    /// reported as a wrong setting. A service manager restarts the daemon after any other, and must
    /// not repeat a wrong PIN until the token locks.
    pub(super) fn open(path: &Path, token: &str, key: &str, pin: &[u8]) -> Result<Self, NodeError> {
        let pin =
            str::from_utf8(pin).map_err(|_| NodeError::Config("the PIN is not text".into()))?;
        let module = Pkcs11::new(trusted(path)?).map_err(NodeError::in_file(path))?;
        // It stays loaded, since unloading would pull the code from under any thread that it has left.
        std::mem::forget(module.clone());
        let opened = Self {
            module,
            token: token.into(),
            key: key.into(),
            pin: AuthPin::from(pin.trim_end_matches(['\r', '\n'])),
            refusal: OnceLock::new(),
        };
        let probe = [0; 32];
        let mechanism = Mechanism::AesCbc([0; 16]);
        let returned = opened.with_key(|session, own| {
            session.decrypt(&mechanism, own, &session.encrypt(&mechanism, own, &probe)?)
        })?;
        if *returned != probe {
            return Err(NodeError::Config(opened.describe("it does not give back what it wraps")));
        }
        Ok(opened)
    }

    fn with_key(
        &self,
        work: impl FnOnce(&Session, ObjectHandle) -> cryptoki::error::Result<Vec<u8>>,
    ) -> Result<WipedBytes, NodeError> {
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        match self.module.initialize(CInitializeArgs::new(CInitializeFlags::OS_LOCKING_OK)) {
            Ok(()) | Err(Error::Pkcs11(RvError::CryptokiAlreadyInitialized, _)) => {}
            Err(error) => return Err(self.fault(error)),
        }
        let result = self.log_in().and_then(|session| {
            let output = work(&session, self.find_key(&session)?);
            output.map(WipedBytes::from).map_err(|error| self.fault(error))
        });
        if let Err(error) = self.module.clone().finalize() {
            tracing::warn!("{}", self.describe(format!("its module cannot be finalised: {error}")));
        }
        result
    }

    fn slot(&self) -> Result<Slot, NodeError> {
        let is_it = |slot: &Slot| {
            self.module.get_token_info(*slot).is_ok_and(|info| info.label() == self.token)
        };
        let slots = self.module.get_slots_with_token().map_err(|error| self.fault(error))?;
        slots
            .into_iter()
            .find(is_it)
            .ok_or_else(|| NodeError::System(self.describe("it is not there")))
    }

    fn log_in(&self) -> Result<Session, NodeError> {
        use RvError::{PinExpired, PinIncorrect, PinInvalid, PinLenRange, PinLocked};
        if let Some(refusal) = self.refusal.get() {
            return Err(NodeError::Config(refusal.clone()));
        }
        let session =
            self.module.open_ro_session(self.slot()?).map_err(|error| self.fault(error))?;
        match session.login(UserType::User, Some(&self.pin)) {
            // Some modules share a login among processes.
            Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Ok(session),
            Err(Error::Pkcs11(
                PinIncorrect | PinInvalid | PinLenRange | PinExpired | PinLocked,
                _,
            )) => {
                let refusal = || self.describe("it refuses the PIN: mend pin_file, and restart");
                Err(NodeError::Config(self.refusal.get_or_init(refusal).clone()))
            }
            Err(error) => Err(self.fault(error)),
        }
    }

    fn find_key(&self, session: &Session) -> Result<ObjectHandle, NodeError> {
        let wanted = [
            Attribute::Class(ObjectClass::SECRET_KEY),
            Attribute::KeyType(KeyType::AES),
            Attribute::Label(self.key.clone().into()),
        ];
        match session.find_objects(&wanted).map_err(|error| self.fault(error))?[..] {
            [key] => Ok(key),
            ref keys => Err(NodeError::Config(self.describe(format!(
                "it has {} AES keys with the label {:?}, and must have one",
                keys.len(),
                self.key
            )))),
        }
    }

    fn fault(&self, error: Error) -> NodeError {
        use RvError::*;
        let describe = self.describe(&error);
        match error {
            Error::Pkcs11(
                FunctionNotSupported
                | MechanismInvalid
                | MechanismParamInvalid
                | KeyFunctionNotPermitted
                | KeySizeRange
                | KeyTypeInconsistent
                | UserPinNotInitialized
                | UserTypeInvalid,
                _,
            ) => NodeError::Config(describe),
            _ => NodeError::System(describe),
        }
    }

    fn describe(&self, cause: impl std::fmt::Display) -> String {
        format!("the token {:?}: {cause}", self.token)
    }
}

/// Resolves the module's path. Root loads no code that another user could have written, even if
/// that user owns the configuration.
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

/// This uses CBC, which every token has. The seal has its own check, which shows a wrong key.
impl Wrapper for Token {
    fn wrap(&self, nonce: &[u8; 16], key: &[u8]) -> Result<WipedBytes, WrapError> {
        self.with_key(|session, own| session.encrypt(&Mechanism::AesCbc(*nonce), own, key))
            .map_err(|error| WrapError::Token(error.into()))
    }

    fn unwrap(&self, nonce: &[u8; 16], wrapped: &[u8]) -> Result<WipedBytes, WrapError> {
        self.with_key(|session, own| session.decrypt(&Mechanism::AesCbc(*nonce), own, wrapped))
            .map_err(|error| WrapError::Token(error.into()))
    }
}
