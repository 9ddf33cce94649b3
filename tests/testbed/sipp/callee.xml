<!-- Takes a call, and goes on in dialog.xml. The INVITE's Subject can make it ring instead. -->
<recv request="INVITE" rrs="true">
  <action>
    <ereg regexp="&lt;.*" search_in="hdr" header="From:" start_line="true" assign_to="peer"/>
    <ereg regexp="Subject: ring" search_in="msg" assign_to="ring"/>
    <ereg regexp="[0-9]+" search_in="hdr" header="CSeq:" start_line="true" assign_to="number"/>
    <ereg regexp="(Via: [^[:cntrl:]]*[[:space:]]+)*Via: [^[:cntrl:]]*" search_in="msg" assign_to="vias"/>
  </action>
</recv>
<nop test="ring" next="ring"/>
<send retrans="500"><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_Record-Route:]
[last_From:]
[last_To:];tag=[tag]
[last_Call-ID:]
[last_CSeq:]
Contact: <sip:[name]@[local_ip]:[local_port]>
[file name="headers"]Content-Length: [len]

[file name="body"]
]]></send>
<recv request="ACK" next="established"/>

<label id="ring"/>
<send><![CDATA[
SIP/2.0 180 Ringing
[last_Via:]
[last_From:]
[last_To:];tag=[tag]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0
]]></send>
<recv request="CANCEL"/>
<send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:];tag=[tag]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0
]]></send>
<send><![CDATA[
SIP/2.0 487 Request Terminated
[$vias]
[last_From:]
[last_To:];tag=[tag]
[last_Call-ID:]
CSeq: [$number] INVITE
Content-Length: 0
]]></send>
<recv request="ACK" next="end"/>
