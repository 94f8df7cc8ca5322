//! The version manager's calls that come on a multiplexed stream.

use blobweave_proto::v1::manager_server::Manager as _;
use blobweave_proto::v1::small_call::Request as SmallRequest;
use blobweave_proto::v1::small_reply::Outcome;
use tonic::Status;

use super::Manager;
use crate::serving::multiplexer::{Origin, SmallCalls, not_served};

impl SmallCalls for Manager {
    async fn serve(&self, origin: &Origin, request: SmallRequest) -> Result<Outcome, Status> {
        self.check_cluster(&origin.headers)?;
        let call = async {
            Ok(match request {
                SmallRequest::Stat(stat) => Outcome::Stat(self.stat(origin.request(stat)).await?.into_inner()),
                SmallRequest::Submit(submit) => {
                    Outcome::Submit(self.submit(origin.request(submit)).await?.into_inner())
                }
                SmallRequest::Carry(carry) => Outcome::Submit(self.carry(origin.request(carry)).await?.into_inner()),
                SmallRequest::Put(_) | SmallRequest::Touch(_) | SmallRequest::Get(_) => return Err(not_served()),
            })
        };
        // As `RedirectWhenAside` does for an RPC.
        tokio::select! {
            biased;
            redirect = self.consensus.redirect_when_aside() => Err(redirect.into()),
            outcome = call => outcome,
        }
    }
}
