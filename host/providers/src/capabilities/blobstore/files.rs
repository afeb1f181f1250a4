//! `builtin://blobstore-fs`: each object a file, at `<ROOT>/<actor>/<container>/<object>`.
//!
//! Every path is opened through the actor's directory, which no symbolic link can lead out of. An
//! upload is a file elsewhere in that directory, renamed into place when it is whole.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::{Dir, OpenOptions};
use espalier_contracts::blobstore::*;
use espalier_protocol::CallErrorKind::{BadRequest, NotPermitted, Unreachable};
use espalier_protocol::capability::LinkValue;
use espalier_protocol::{CallError, Link, hex_sha256};
use rustix::fs::{XattrFlags, fgetxattr, fsetxattr};
use uuid::Uuid;

use super::file_names::{MAX_LENGTH, UPLOADS, from_file, to_file};
use super::{
    ABANDONED, Blobstore, MAX_NAME, Reader, Result, Store, check_offset, no_container, no_upload, time,
};
use crate::{Binding, Environment, LinkError, LinkedActor, Provider, values};

/// Extended attributes, which a rename carries along with the content.
const CONTENT_TYPE: &str = "user.mime_type";
const CONTENT_ENCODING: &str = "user.content_encoding";

pub(super) const VALUES: &[LinkValue] = &[LinkValue::new(
    "ROOT",
    "The absolute path of the directory for the objects. Each actor gets its own in it",
)
.checked(|text| root(text).map(drop))];

fn root(text: &str) -> std::result::Result<PathBuf, String> {
    Some(PathBuf::from(text))
        .filter(|path| path.is_absolute())
        .ok_or_else(|| "expected an absolute path".to_owned())
}

pub(super) struct FilesProvider(pub Environment);

#[async_trait::async_trait]
impl Provider for FilesProvider {
    async fn bind(
        &self,
        link: &Link,
        actor: Arc<dyn LinkedActor>,
    ) -> std::result::Result<Arc<dyn Binding>, LinkError> {
        let missing = || LinkError::missing("ROOT", "give the directory for the objects");
        let root = values::read(link, "ROOT", root)?.ok_or_else(missing)?;
        let files = Files { root: root.into(), actor: link.actor_id.as_str().into() };
        let prepared = files.clone();
        let prepare = move || {
            std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&prepared.root)?;
            prepared.directory()?.create_dir_all(UPLOADS)
        };
        let prepared = tokio::task::spawn_blocking(prepare).await.map_err(LinkError::unavailable)?;
        prepared.map_err(|error| {
            LinkError::Unavailable(format!(
                "the directory that the link value ROOT names cannot be used: {error}"
            ))
        })?;
        Ok(Blobstore::bind(files, actor, &self.0))
    }
}

#[derive(Clone)]
struct Files {
    root: Arc<Path>,
    actor: Arc<str>,
}

impl Files {
    /// Opened anew each time, so that a volume that has been mounted again is found.
    fn directory(&self) -> io::Result<Dir> {
        let root = Dir::open_ambient_dir(&self.root, cap_std::ambient_authority())?;
        root.open_dir(&*self.actor)
            .or_else(|_| root.create_dir_all(&*self.actor).and_then(|()| root.open_dir(&*self.actor)))
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Dir) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let files = self.clone();
        blocking(move || work(&files.directory()?)).await
    }
}

/// An `io::Error` may carry a `CallError`, which comes out as it is.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> Result<T> {
    let outcome = tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(error.into()));
    outcome.map_err(|error| match error.downcast::<CallError>() {
        Ok(error) => error,
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            NotPermitted.because(format!("the blob directory refuses: {error}"))
        }
        Err(error) => Unreachable.because(format!("the blob directory cannot be used: {error}")),
    })
}

fn part(name: &str) -> Result<String> {
    to_file(name).ok_or_else(|| {
        BadRequest.because(format!("a name may have at most {MAX_LENGTH} bytes in a file system"))
    })
}

fn path(name: &ObjectName) -> Result<PathBuf> {
    Ok([part(&name.container_id)?, part(&name.object_id)?].iter().collect())
}

/// The name ties an upload to its object.
fn upload_path(upload: Uuid, name: &ObjectName) -> Result<PathBuf> {
    Ok(Path::new(UPLOADS)
        .join(format!("{upload}-{}", hex_sha256(&[path(name)?.as_os_str().as_encoded_bytes()]))))
}

fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn container(directory: &Dir, name: String, file: &str) -> io::Result<Option<Container>> {
    let metadata = if_present(directory.metadata(file))?.filter(|metadata| metadata.is_dir());
    Ok(metadata.map(|metadata| Container {
        container_id: name,
        created_at: metadata.created().ok().map(|at| time(at.into_std())),
    }))
}

fn object(
    directory: &Dir,
    path: &Path,
    ObjectName { container_id, object_id }: ObjectName,
) -> io::Result<Option<(Object, File)>> {
    // Opening a pipe would wait for ever.
    if !if_present(directory.metadata(path))?.is_some_and(|metadata| metadata.is_file()) {
        return Ok(None);
    }
    let Some(file) = if_present(directory.open(path))?.map(cap_std::fs::File::into_std) else {
        return Ok(None);
    };
    let label = |attribute: &str| {
        let mut value = [0; MAX_NAME];
        let length = fgetxattr(&file, attribute, &mut value).ok()?;
        String::from_utf8(value[..length].to_vec()).ok()
    };
    let metadata = file.metadata()?;
    let content_type = label(CONTENT_TYPE);
    let content_encoding = label(CONTENT_ENCODING);
    let content_length = metadata.len();
    let last_modified = metadata.modified().ok().map(time);
    Ok(Some((
        Object { object_id, container_id, content_length, last_modified, content_type, content_encoding },
        file,
    )))
}

/// Each name in `directory`, with its file's.
fn names(directory: &Dir) -> io::Result<Vec<(String, String)>> {
    let files: Vec<_> =
        directory.entries()?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>()?;
    Ok(files
        .into_iter()
        .filter_map(|file| Some((from_file(file.to_str()?)?, file.into_string().ok()?)))
        .collect())
}

/// A listing leaves out what the actor could never open, but must not hide a fault that may pass.
fn listed<T>(entry: io::Result<Option<T>>) -> Option<io::Result<T>> {
    let is_loop = |error: &io::Error| error.raw_os_error() == Some(rustix::io::Errno::LOOP.raw_os_error());
    entry.transpose().filter(|entry| {
        !entry.as_ref().is_err_and(|error| error.kind() == ErrorKind::PermissionDenied || is_loop(error))
    })
}

#[async_trait::async_trait]
impl Store for Files {
    fn status(&self) -> std::result::Result<String, String> {
        Ok(format!("files in {}", self.root.join(&*self.actor).display()))
    }

    async fn create_container(&self, name: &str) -> Result<()> {
        let file = part(name)?;
        self.with(move |directory| directory.create_dir_all(file)).await
    }

    async fn container(&self, name: &str) -> Result<Option<Container>> {
        let file = part(name)?;
        let name = name.to_owned();
        self.with(move |directory| container(directory, name, &file)).await
    }

    async fn containers(&self) -> Result<Vec<Container>> {
        self.with(|directory| {
            names(directory)?
                .into_iter()
                .filter_map(|(name, file)| listed(container(directory, name, &file)))
                .collect()
        })
        .await
    }

    async fn remove_container(&self, name: &str) -> Result<()> {
        let file = part(name)?;
        self.with(move |directory| if_present(directory.remove_dir_all(file)).map(drop)).await
    }

    async fn objects(&self, request: &ListObjectsRequest) -> Result<Vec<Object>> {
        let container = part(&request.container_id)?;
        let request = request.clone();
        self.with(move |directory| {
            let opened = if_present(directory.open_dir(&container))?
                .ok_or_else(|| io::Error::other(no_container(&request.container_id)))?;
            let mut names = names(&opened)?;
            names.retain(|(name, _)| request.covers(name));
            names.sort();
            let describe = |(name, file): (String, String)| {
                let found = object(
                    directory,
                    &Path::new(&container).join(file),
                    ObjectName::new(&request.container_id, &name),
                );
                listed(found.map(|found| found.map(|(object, _)| object)))
            };
            names.into_iter().filter_map(describe).take(MAX_PAGE + 1).collect()
        })
        .await
    }

    async fn remove_object(&self, name: &ObjectName) -> Result<()> {
        let path = path(name)?;
        self.with(move |directory| if_present(directory.remove_file(path)).map(drop)).await
    }

    async fn open(&self, name: &ObjectName) -> Result<Option<(Object, Box<dyn Reader>)>> {
        let path = path(name)?;
        let name = name.clone();
        let opened = self.with(move |directory| object(directory, &path, name)).await?;
        Ok(opened.map(|(object, file)| (object, Box::new(Arc::new(file)) as Box<dyn Reader>)))
    }

    async fn begin(&self, upload: Uuid, object: Object) -> Result<()> {
        self.container(&object.container_id).await?.ok_or_else(|| no_container(&object.container_id))?;
        let path = upload_path(upload, &ObjectName::new(&object.container_id, &object.object_id))?;
        self.with(move |directory| {
            directory.create_dir_all(UPLOADS)?;
            let file = directory.open_with(path, OpenOptions::new().write(true).create_new(true))?;
            for (attribute, value) in
                [(CONTENT_TYPE, object.content_type), (CONTENT_ENCODING, object.content_encoding)]
            {
                match value.map(|value| fsetxattr(&file, attribute, value.as_bytes(), XattrFlags::empty())) {
                    Some(Err(rustix::io::Errno::NOTSUP)) => {
                        tracing::debug!("this file system cannot keep {attribute}")
                    }
                    outcome => outcome.unwrap_or(Ok(()))?,
                }
            }
            Ok(())
        })
        .await
    }

    async fn append(&self, upload: Uuid, chunk: Chunk) -> Result<()> {
        let partial = upload_path(upload, &chunk.name())?;
        let whole = path(&chunk.name())?;
        self.with(move |directory| {
            let gone = || io::Error::other(no_upload());
            let file = if_present(directory.open_with(&partial, OpenOptions::new().write(true)))?
                .ok_or_else(gone)?
                .into_std();
            // A second writer must not find that the file has become the object while it waited.
            file.lock()?;
            if_present(directory.metadata(&partial))?.ok_or_else(gone)?;
            check_offset(&chunk, file.metadata()?.len()).map_err(io::Error::other)?;
            file.write_all_at(&chunk.bytes, chunk.offset)
                .inspect_err(|_| drop(file.set_len(chunk.offset)))?;
            if chunk.is_last {
                file.sync_all()?;
                if_present(directory.rename(&partial, directory, &whole))?
                    .ok_or_else(|| io::Error::other(no_container(&chunk.container_id)))?;
                directory.open(whole.parent().unwrap_or(&whole))?.sync_all()?;
            }
            Ok(())
        })
        .await
    }

    async fn cancel(&self, upload: Uuid, name: &ObjectName) -> Result<()> {
        let path = upload_path(upload, name)?;
        self.with(move |directory| if_present(directory.remove_file(path)).map(drop)).await
    }

    async fn sweep(&self) -> Result<()> {
        self.with(|directory| {
            for entry in directory.read_dir(UPLOADS)? {
                let entry = entry?;
                if entry.metadata()?.modified()?.into_std().elapsed().is_ok_and(|idle| idle > ABANDONED) {
                    entry.remove_file()?;
                }
            }
            Ok(())
        })
        .await
    }
}

#[async_trait::async_trait]
impl Reader for Arc<File> {
    async fn read(&self, range: Range<u64>) -> Result<Vec<u8>> {
        let file = self.clone();
        let mut bytes = vec![0; (range.end - range.start) as usize];
        blocking(move || file.read_exact_at(&mut bytes, range.start).map(|()| bytes)).await
    }
}
