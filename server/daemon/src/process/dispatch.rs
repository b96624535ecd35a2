//! Gives each welcomed connection to the part of the process that its channel is for.

use crate::admin::{control, Responder};
use crate::backup::{serve_contents, Freezer};
use crate::membership::Role;
use crate::net::{data_stream_clear, data_stream_tls, Handler, Inbound, Refusal};
use crate::services::{Revocations, Services};
use anyhow::Result;
use kinfs_proto::hello::{Channel, Hello};
use std::{io, sync::Arc};

pub struct Dispatcher {
    pub services: Arc<Services>,
    pub revocations: Arc<Revocations>,
    pub responder: Arc<Responder>,
    /// The contents, for the backups of a metadata server in another process.
    pub freezer: Option<Freezer>,
}

impl Handler for Dispatcher {
    fn check(&self, hello: &Hello) -> Result<(), Refusal> {
        match hello.channel {
            Channel::Control => Ok(()),
            Channel::Meta => self.services.check(Role::Rank(hello.shard)),
            Channel::Data | Channel::ClearData | Channel::Revocations | Channel::Backup => {
                self.services.check(Role::Share(hello.shard))
            }
        }
    }

    async fn serve(&self, connection: Inbound) -> Result<()> {
        match connection.hello.channel {
            Channel::Meta => {
                let Some(meta) = self.services.meta() else { return Ok(()) };
                Ok(meta.serve(connection).await?)
            }
            Channel::Data | Channel::ClearData => Ok(self.serve_data(connection).await?),
            Channel::Control => control::answer_one(connection.tls, &self.responder).await,
            Channel::Revocations => self.revocations.receive(connection.tls).await.map(drop),
            Channel::Backup => {
                let Some(freezer) = &self.freezer else { return Ok(()) };
                Ok(serve_contents(freezer, connection.tls).await?)
            }
        }
    }
}

impl Dispatcher {
    async fn serve_data(&self, Inbound { tls, permit, hello }: Inbound) -> io::Result<()> {
        let Some(service) = self.services.share(hello.shard) else { return Ok(()) };
        let (iod, identity) = (service.iod().clone(), &permit.claims().identity);
        let serving = async {
            match hello.channel == Channel::ClearData {
                true => iod.serve(identity, hello.client, data_stream_clear(tls)).await,
                false => iod.serve(identity, hello.client, data_stream_tls(tls)?).await,
            }
        };
        tokio::select! {
            biased;
            lost = permit.lost() => Err(lost),
            ended = service.serve(serving) => ended,
        }
    }
}
